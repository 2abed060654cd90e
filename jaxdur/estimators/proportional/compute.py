"""A fitted mixed proportional hazards model: its estimates, their influence, and its refit in replicates."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from jaxdur.core.proportional import LikelihoodSample, Model, is_log_linear
from jaxdur.data.formulas import Levels, standardised
from jaxdur.engine.influence.sums import covariance_by_row
from jaxdur.engine.problem import Cells, Part
from jaxdur.errors import DataError
from jaxdur.estimators.common.hypotheses import Test
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.pieces import baseline_terms, checked_cuts
from jaxdur.estimators.common.timing.treatments import effect_terms
from jaxdur.estimators.proportional.derivatives import PlainLikelihood
from jaxdur.estimators.proportional.likelihood import Maximum, mixture_maximum, newton
from jaxdur.estimators.proportional.prepare import Specification, likelihood_sample
from jaxdur.estimators.proportional.programs import LikelihoodStatistic, Refit, Units
from jaxdur.estimators.proportional.settings import MOST_MASS_POINTS


@dataclass(frozen=True)
class Proportional:
    """Weights here are rescaled by `weight_scale`, so that they sum to the number of people."""

    study: Study[Settings]
    model: Model
    sample: LikelihoodSample
    cell: np.ndarray
    units: Units
    cuts: np.ndarray
    names: list[str]
    levels: Levels
    maximum: Maximum
    weight_scale: float

    @cached_property
    def influence(self) -> np.ndarray:
        """[parameters, cells]: the derivative of the parameters with respect to a cell's weight."""
        return self.maximum.inverse_information @ self.maximum.scores * self.weight_scale

    @property
    def cells(self) -> Cells:
        return Cells(self.cell[:, None], len(self.sample.exited))

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of independent spells."""
        if not self.study.weighted:
            return self.maximum.inverse_information
        return self.influence * self.cells.totals(self.study.people.squared_mass) @ self.influence.T

    def refit_arrays(self) -> Refit:
        sample, model, maximum = self.sample, self.model, self.maximum
        last = sample.last.treated.max(axis=0, initial=0)[sample.pattern]
        # A dummy's evidence is the rows that differ from most.
        rows = [*last.T, *(column != np.median(column) for column in sample.covariates.T)]
        if not model.weibull:
            rows += list(sample.last.edges.piece[-1][sample.pattern] == np.arange(model.pieces)[:, None])
        evidence = np.ones(
            (len(self.names) + model.gamma + 2 * model.mass_points * (model.mass_points > 1), len(sample.exited))
        )
        evidence[: len(rows)] = np.reshape(rows, (len(rows), -1)) * sample.exited if rows else 1
        curvature, directions = np.linalg.eigh(maximum.inverse_information)
        # Along a nearly flat direction, a replicate's first step would otherwise leave the region of the solution.
        inverse = directions * np.clip(curvature, 1e-12, 1 if model.mass_points > 1 else np.inf) @ directions.T
        at_start = np.vstack([maximum.values, maximum.scores])
        if is_log_linear(model):
            at_start = np.vstack([maximum.scores, PlainLikelihood(model, sample).exit_scores(maximum.parameters)])
        return Refit(
            sample=sample,
            units=self.units,
            start=maximum.parameters,
            at_start=at_start,
            inverse_information=inverse,
            weight_scale=np.array(self.weight_scale),
            evidence=evidence,
        )

    @property
    def footprint(self) -> int:
        stretches = len(self.sample.exit_stretches)
        patterns = self.sample.survived.edges.piece.size + stretches * self.sample.last.edges.piece.size
        return (
            len(self.sample.exited) * (6 + 4 * stretches * self.model.mass_points)
            + 6 * patterns
            + 6 * sum(self.model.sizes) ** 2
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
    covariates, centre, basis = standardised(design, "covariates")
    exposure = mass @ (spells.time if spells.entry is None else spells.time - spells.entry)
    units = Units(centre, basis, np.array(exposure / mass[spells.exited].sum()))
    sample, cell = likelihood_sample(study, specification, covariates, cuts, float(units.time))
    model = Model(
        treatments=len(treatments),
        covariates=len(design.names),
        pieces=len(cuts) + 1,
        weibull=weibull,
        grouped=specification.grouped is not None,
    )
    names = [
        *effect_terms(treatments),
        *design.names,
        *(["baseline_log_scale", "baseline_shape"] if weibull else baseline_terms(study, cuts)),
    ]
    weight_scale = float(study.people.count.sum() / mass.sum())
    weights = np.bincount(cell, mass * weight_scale, len(sample.exited))
    maximum = newton(model, sample, weights, np.zeros(len(names)))
    if maximum.unsettled.any():
        culprits = ", ".join(repr(name) for name, bad in zip(names, maximum.unsettled, strict=True) if bad)
        raise DataError(
            f"The likelihood has no single finite maximum in {culprits}. These are collinear, or mark spells of which "
            "none or all exit. Leave out or merge the covariate, treatment or piece."
        )
    model, maximum = _with_heterogeneity(study, specification, model, sample, weights, maximum)
    if not maximum.converged and not maximum.unsettled.any():
        study.warn(f"The likelihood did not converge in {maximum.iterations} Newton steps. Try a simpler model.")
    return Proportional(
        study=study,
        model=model,
        sample=sample,
        cell=cell,
        units=units,
        cuts=cuts,
        names=names,
        levels=dict(design.levels),
        maximum=maximum,
        weight_scale=weight_scale,
    )


def _with_heterogeneity(
    study: Study[Settings],
    specification: Specification,
    model: Model,
    sample: LikelihoodSample,
    weights: np.ndarray,
    plain: Maximum,
) -> tuple[Model, Maximum]:
    if specification.gamma:
        return _with_gamma(study, model, sample, weights, plain)
    wanted, best = specification.mass_points, plain
    for count in range(2, MOST_MASS_POINTS + 1) if wanted == "auto" else [wanted] * (wanted > 1):
        larger = replace(model, mass_points=count)
        candidate = mixture_maximum(larger, sample, weights, plain, specification.restarts)
        # Schwarz's criterion, counting exits: a mass point costs two parameters.
        if wanted == "auto" and not candidate.value > best.value + np.log(weights @ sample.exited):
            break
        model, best = larger, candidate
    if best.unsettled.any():
        study.warn(
            f"The data do not pin down {model.mass_points} mass points: some coincide, have no weight, or lie at zero "
            "or infinity. They get no analytic errors, and the baseline's level may be arbitrary. Try fewer."
        )
    return model, best._replace(converged=best.converged and not best.unsettled.any())


def _with_gamma(
    study: Study[Settings], model: Model, sample: LikelihoodSample, weights: np.ndarray, plain: Maximum
) -> tuple[Model, Maximum]:
    best = newton(larger := replace(model, gamma=True), sample, weights, np.append(plain.parameters, 0.01))
    if best.parameters[-1] <= 0:
        study.warn("The variance of gamma frailty is estimated at zero, so this is the model without frailty.")
        return model, plain
    if best.unsettled.any():
        study.warn(
            "The data do not pin down the variance of gamma frailty, so the baseline and the coefficients' scale may "
            "be arbitrary. It takes covariates that matter, or fewer cuts."
        )
    return larger, best._replace(converged=best.converged and not best.unsettled.any())


def likelihood_part(fitted: Proportional, outputs: int) -> Part:
    return Part(
        LikelihoodStatistic(fitted.model), fitted.refit_arrays(), fitted.cells, np.arange(outputs), fitted.footprint
    )


def frailty_test(fitted: Proportional) -> tuple[Test, float]:
    """The score test against frailty of any distribution, and the error of the variance that it implies.

    Frailty gives a positive z. The p-value is two-sided, since a negative one also shows that the model does not fit.
    """
    maximum, people, person = fitted.maximum, fitted.study.people, fitted.study.spells.person
    terms = np.vstack([PlainLikelihood(fitted.model, fitted.sample).frailty_terms(maximum.parameters), maximum.scores])
    unit, mass, counted = fitted.cell, fitted.cells.totals(people.mass), np.ones(len(fitted.cell))
    if person is not None:
        _, first_rows, unit = np.unique(person, return_index=True, return_inverse=True)
        terms, mass = np.array([np.bincount(unit, each[fitted.cell]) for each in terms]), people.mass[first_rows]
        counted[np.setdiff1d(np.arange(len(unit)), first_rows)] = 0
    # L″ / 2L, where the derivative is in a factor on the hazard.
    score, scores = (terms[0] ** 2 - 2 * terms[0] * terms[1] + terms[2]) / 2, terms[3:]
    residual = score - np.linalg.lstsq((weighted := scores * mass) @ scores.T, weighted @ score)[0] @ scores
    if (information := mass @ residual**2) < 1e-8 * (mass @ score**2):
        return Test("no frailty", np.nan, 0, np.nan), np.inf
    spread = float(np.sqrt(covariance_by_row(people, residual[None, unit] * counted)[0, 0]))
    z = float(mass @ score / spread)
    return Test("no frailty", z, 1, 2 * NormalDist().cdf(-abs(z))), float(spread / information)
