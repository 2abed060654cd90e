"""A fitted mixed proportional hazards model: its estimates, their influence, and its refit in replicates."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy import sparse

from jaxdur.core.arrays import on_host
from jaxdur.core.regression import maximise
from jaxdur.core.regression.maximise import Probe, Status
from jaxdur.core.regression.proportional import LikelihoodSample, Model, is_log_linear
from jaxdur.data.design.matrix import Matrix, as_array
from jaxdur.data.design.regressors import Regressors, regressors, without_aliased
from jaxdur.engine.influence.slopes import AtCells, Slopes, jacobian_of
from jaxdur.engine.influence.sums import covariance_by_row
from jaxdur.engine.problem import Cells, Part
from jaxdur.errors import DataError
from jaxdur.estimators.common.hypotheses import Test
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.common.regression.probes import rests_on_few_units
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.pieces import baseline_terms, checked_cuts
from jaxdur.estimators.common.timing.treatments import effect_terms
from jaxdur.estimators.proportional.derivatives import PlainLikelihood, covariates_of
from jaxdur.estimators.proportional.identification import absorbed_columns, no_finite_maximum
from jaxdur.estimators.proportional.likelihood import Maximum, Weighted, maximum, mixture_maximum
from jaxdur.estimators.proportional.prepare import Specification, likelihood_sample
from jaxdur.estimators.proportional.programs import LikelihoodStatistic, Refit, Units, most_steps, reported
from jaxdur.estimators.proportional.settings import MOST_MASS_POINTS

WEIBULL_TERMS = ["baseline_log_scale", "baseline_shape"]


@dataclass(frozen=True)
class Proportional:
    """Weights here are rescaled by `weight_scale`, so that they sum to the number of people."""

    study: Study[Settings]
    model: Model
    data: Weighted
    cell: np.ndarray
    units: Units
    cuts: np.ndarray
    names: list[str]
    regressors: Regressors
    maximum: Maximum
    weight_scale: float

    @property
    def sample(self) -> LikelihoodSample:
        return self.data.sample

    def influence_on(self, combinations: np.ndarray) -> np.ndarray:
        """[combinations of the parameters, cells]: their derivative with respect to a cell's weight."""
        return self.maximum.scores.indices(combinations @ self.maximum.curvature.inverse * self.weight_scale)

    @property
    def slopes(self) -> Slopes:
        """The influence on each parameter."""
        scores, inverse = self.maximum.scores, self.maximum.curvature.inverse * self.weight_scale

        def select(outputs: np.ndarray) -> AtCells:
            chosen = inverse[:, outputs]
            return lambda cells: scores[cells] @ chosen

        return Slopes(self.cells, len(inverse), select)

    @on_host()
    def in_units(self, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(reported(self.model, self.units, parameters))

    @cached_property
    def jacobian(self) -> np.ndarray:
        """From the parameters to what is reported."""
        return jacobian_of(self.in_units, self.maximum.parameters)

    @property
    def cells(self) -> Cells:
        return Cells(self.cell[:, None], len(self.sample.exited))

    @cached_property
    def frailty_terms(self) -> np.ndarray:
        """Those of `PlainLikelihood`, of which the first is the hazard that each cell has survived."""
        return PlainLikelihood(self.model, self.sample).frailty_terms(self.maximum.parameters)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of independent spells."""
        inverse = self.maximum.curvature.inverse
        if not self.study.weighted:
            return inverse
        squares = self.cells.totals(self.study.people.squared_mass) * self.weight_scale**2
        return inverse @ self.maximum.scores.gram(squares) @ inverse

    def refit_arrays(self) -> Refit:
        sample, model, found = self.sample, self.model, self.maximum
        inverse = found.curvature.inverse
        if model.has_frailty:
            # Along a nearly flat direction, a replicate's first step would otherwise leave the region of the solution.
            variances, directions = np.linalg.eigh(inverse)
            inverse = directions * np.clip(variances, 1e-12, 1 if model.mass_points > 1 else np.inf) @ directions.T
        if is_log_linear(model):
            at_start = Matrix.beside(found.scores, PlainLikelihood(model, sample).exit_scores(found.parameters))
        else:
            at_start = Matrix.beside(found.values, found.scores)
        return Refit(
            sample=sample,
            units=self.units,
            start=found.parameters,
            at_start=at_start,
            inverse_information=inverse,
            weight_scale=np.array(self.weight_scale),
            probe=self._probe(),
        )

    def _probe(self) -> Probe | None:
        """It holds frailty fixed, whose likelihood may have several maxima."""
        model, sample, size = self.model, self.sample, len(self.names)
        given = Curvature(self.maximum.curvature.information[:size, :size], self.data.reach_in(model)[:size], False)
        piece = np.asarray(sample.last.edges.piece[-1])[sample.pattern]
        treated = np.asarray(sample.last.treated).max(axis=0, initial=0)[sample.pattern]
        at_exit = Matrix.beside(treated, covariates_of(sample), Matrix.coded(piece, np.ones(len(piece)), model.pieces))
        used, exited = slice(at_exit.width), np.asarray(sample.exited)
        survived = self.frailty_terms[0]
        # With frailty, a spell that outlasts a large hazard is taken for a slow one, and bears little on the rest.
        expected = np.minimum(survived, 1) if model.has_frailty else survived
        leverage = (exited + expected) * at_exit.quadratic(given.inverse[used, used]) * self.weight_scale
        beside_constant = at_exit.select(np.arange(at_exit.width - 1))
        if not rests_on_few_units(self.study.people, self.cells, beside_constant, exited, leverage, 0 * piece):
            return None
        root = np.pad(given.root, (0, len(self.maximum.parameters) - size))
        errors = np.linalg.norm(self.jacobian @ root, axis=1)
        return Probe(root, np.where(np.arange(len(errors)) < size, errors, np.inf))

    @property
    def footprint(self) -> int:
        stretches = len(self.sample.exit_stretches)
        patterns = self.sample.survived.edges.piece.size + stretches * self.sample.last.edges.piece.size
        return (
            len(self.sample.exited) * (6 + 4 * stretches * self.model.mass_points)
            + 6 * patterns
            + maximise.footprint(sum(self.model.sizes), most_steps(self.model))
        )


def fit_proportional(study: Study[Settings], specification: Specification) -> Proportional:
    design, treatments, weibull = specification.design, specification.treatments, specification.weibull
    args, spells, mass = study.args, study.spells, study.people.mass
    cuts = checked_cuts(study, specification.cuts, "cuts", specification.grouped, specification.merge_empty)
    if weibull and specification.grouped is None:
        cure = "A Weibull hazard has no density there: use grouped, or a piecewise baseline."
        study.table.reject(args.time, spells.exited & (spells.time == 0), "has an exit at zero", cure)
    if not spells.time.any():
        raise DataError(f"All durations in {args.time!r} are zero, so there is no time at risk.")
    exposure = mass @ (spells.time if spells.entry is None else spells.time - spells.entry)
    time_unit, weight_scale = exposure / mass[spells.exited].sum(), float(study.people.count.sum() / mass.sum())
    baseline = WEIBULL_TERMS if weibull else baseline_terms(study, cuts)
    found = regressors(design, "covariates")
    while True:
        sample, cell = likelihood_sample(study, specification, found.values, cuts, float(time_unit))
        data = Weighted(sample, np.bincount(cell, mass * weight_scale, len(sample.exited)), found.reach)
        model = Model(len(treatments), len(found.kept), len(cuts) + 1, weibull, specification.grouped is not None)
        names = [*effect_terms(treatments), *found.design.names, *baseline]
        plain = maximum(model, data, np.zeros(len(names)))
        if not len(plain.curvature.held):
            break
        if not (absorbed := absorbed_columns(model, data, found, names)):
            raise DataError(no_finite_maximum(model, found, names, plain))
        found = without_aliased(found, absorbed, "covariates", "within each piece of the baseline")
    model, best = _with_heterogeneity(study, specification, model, data, plain)
    if best.status is Status.FAILED and not best.unsettled:
        study.warn("The likelihood did not converge, so the estimates may be wrong. Try a simpler model.")
    return Proportional(
        study=study,
        model=model,
        data=data,
        cell=cell,
        units=Units(*found.scaling, np.array(time_unit)),
        cuts=cuts,
        names=names,
        regressors=found,
        maximum=best,
        weight_scale=weight_scale,
    )


def _with_heterogeneity(
    study: Study[Settings], specification: Specification, model: Model, data: Weighted, plain: Maximum
) -> tuple[Model, Maximum]:
    if specification.gamma:
        return _with_gamma(study, model, data, plain)
    wanted, best = specification.mass_points, plain
    for count in range(2, MOST_MASS_POINTS + 1) if wanted == "auto" else [wanted] * (wanted > 1):
        larger = replace(model, mass_points=count)
        candidate = mixture_maximum(larger, data, plain, specification.restarts)
        # Schwarz's criterion, counting exits: a mass point costs two parameters.
        if wanted == "auto" and not candidate.value > best.value + np.log(data.weights @ data.sample.exited):
            break
        model, best = larger, candidate
    if best.unsettled and model.mass_points > 1:
        study.warn(
            f"The data do not pin down {model.mass_points} mass points: some coincide, have no weight, or lie at zero "
            "or infinity. They get no analytic errors, and the baseline's level may be arbitrary. Try fewer."
        )
    return model, best


def _with_gamma(study: Study[Settings], model: Model, data: Weighted, plain: Maximum) -> tuple[Model, Maximum]:
    best = maximum(larger := replace(model, gamma=True), data, np.append(plain.parameters, 0.01))
    if best.parameters[-1] <= 0:
        study.warn("The variance of gamma frailty is estimated at zero, so this is the model without frailty.")
        return model, plain
    if best.unsettled:
        study.warn(
            "The data do not pin down the variance of gamma frailty, so the baseline and the coefficients' scale may "
            "be arbitrary. It takes covariates that matter, or fewer cuts."
        )
    return larger, best


def likelihood_part(fitted: Proportional, outputs: int) -> Part:
    return Part(
        LikelihoodStatistic(fitted.model), fitted.refit_arrays(), fitted.cells, np.arange(outputs), fitted.footprint
    )


def frailty_test(fitted: Proportional) -> tuple[Test, float]:
    """The score test against frailty of any distribution, and the error of the variance that it implies.

    Frailty gives a positive z. The p-value is two-sided, since a negative one also shows that the model does not fit.
    """
    found, people, person = fitted.maximum, fitted.study.people, fitted.study.spells.person
    terms, scores = fitted.frailty_terms, found.scores
    unit, mass = fitted.cell, fitted.cells.totals(people.mass)
    counted: np.ndarray = np.ones(len(unit))
    links = sparse.eye_array(len(mass), format="csr")
    if person is None:
        gram = scores.gram(mass)
    else:
        _, first_rows, unit = np.unique(person, return_index=True, return_inverse=True)
        links = sparse.csr_array((counted, (unit, fitted.cell)), (len(first_rows), len(mass)))
        terms, mass = (links @ terms.T).T, people.mass[first_rows]
        counted = np.isin(np.arange(len(unit)), first_rows) * 1.0
        scaled = scores.combined(sparse.diags_array(np.sqrt(mass)) @ links)
        gram = as_array(scaled.T @ scaled)
    # L″ / 2L, where the derivative is in a factor on the hazard.
    score = (terms[0] ** 2 - 2 * terms[0] * terms[1] + terms[2]) / 2
    slopes = Curvature(gram, fitted.data.reach_in(fitted.model)).inverse @ (links.T @ (mass * score) @ scores)
    residual = score - links @ (scores @ slopes)
    if (information := mass @ residual**2) < 1e-8 * (mass @ score**2):
        return Test("no frailty", np.nan, 0, np.nan), np.inf
    spread = float(np.sqrt(covariance_by_row(people, residual[None, unit] * counted)[0, 0]))
    z = float(mass @ score / spread)
    return Test("no frailty", z, 1, 2 * NormalDist().cdf(-abs(z))), float(spread / information)
