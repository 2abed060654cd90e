"""A fitted mixed proportional hazards model: its estimates, their influence, and its refit in replicates."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.proportional import Model, Sample, value_and_gradient
from jaxdur.core.solvers import Solution, maximise
from jaxdur.data.formulas import Design, standardised
from jaxdur.engine.compiling import program
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import POSITIVE, PROBABILITY, Block
from jaxdur.estimators.likelihood import Maximum, mixture_maximum, newton
from jaxdur.estimators.proportional_data import likelihood_sample
from jaxdur.estimators.study import Study
from jaxdur.estimators.treatments import Treatment, baseline_terms, checked_cuts

MOST_MASS_POINTS = 8


class Units(NamedTuple):
    """The model is fitted on standardised covariates and a rescaled time."""

    centre: Any
    scale: Any
    time: Any


class Refit(NamedTuple):
    sample: Sample
    units: Units
    start: Any
    at_start: Any  # [1 + parameters, cells]: each cell's log likelihood and scores
    inverse_information: Any
    weight_scale: Any
    evidence: Any  # [estimates, cells]: a replicate that draws none of a row's cells cannot estimate it


def refit(model: Model, arrays: Refit, weights: Array, tolerance: float) -> Solution:
    weights = weights * arrays.weight_scale
    objective, first = partial(value_and_gradient, model, arrays.sample, weights), arrays.at_start @ weights
    start = jnp.repeat(arrays.start[:, None], weights.shape[1], axis=1)
    return maximise(
        objective, start, arrays.inverse_information, tolerance, 100 * model.mass_points**2, (first[0], first[1:])
    )


def reported(model: Model, units: Units, parameters: Array) -> Array:
    """In the user's units, with the baseline at covariates of zero, and mass points in order with a mean of one."""
    parts = model.unpack(parameters)
    coefficients = parts.coefficients / units.scale[:, None]
    log_points, log_odds = (jnp.pad(values, ((1, 0), (0, 0))) for values in (parts.log_points, parts.log_odds))
    log_shares = jax.nn.log_softmax(log_odds, axis=0)
    log_mean = jax.nn.logsumexp(log_shares + log_points, axis=0)
    shift = log_mean - units.centre @ coefficients
    baseline = parts.baseline + shift - jnp.log(units.time)
    if model.weibull:
        shape = jnp.exp(parts.baseline[1])
        baseline = jnp.stack([parts.baseline[0] + shift - shape * jnp.log(units.time), shape])
    rows = [parts.effects, coefficients, baseline]
    if model.mass_points > 1:
        order = jnp.argsort(log_points, axis=0)
        rows += [jnp.exp(jnp.take_along_axis(values, order, axis=0)) for values in (log_points - log_mean, log_shares)]
    return jnp.concatenate(rows)


def reported_where_estimable(model: Model, arrays: Refit, weights: Array, parameters: Array) -> Array:
    return jnp.where(arrays.evidence @ weights > 0, reported(model, arrays.units, parameters), jnp.nan)


@program(0)
def _reported_with_jacobian(model: Model, units: Units, parameters: Array) -> tuple[Array, Array]:
    def report(point: Array) -> Array:
        return reported(model, units, point[:, None])[:, 0]

    return report(parameters), jax.jacfwd(report)(parameters)


@dataclass(frozen=True)
class Proportional:
    """Weights here are rescaled by `weight_scale`, so that they sum to the number of people."""

    study: Study
    model: Model
    sample: Sample
    cell: np.ndarray
    units: Units
    cuts: np.ndarray
    names: list[str]
    maximum: Maximum
    weight_scale: float

    @cached_property
    def influence(self) -> np.ndarray:
        """[parameters, cells]: the derivative of the parameters with respect to a cell's weight."""
        return self.maximum.inverse_information @ self.maximum.scores * self.weight_scale

    @cached_property
    def covariance(self) -> np.ndarray:
        if not self.study.weighted:
            return self.maximum.inverse_information
        squared = np.bincount(self.cell, self.study.people.squared_mass, len(self.sample.exited))
        return self.influence * squared @ self.influence.T

    def blocks(self) -> list[Block]:
        estimate, jacobian = jax.device_get(_reported_with_jacobian(self.model, self.units, self.maximum.parameters))
        error = np.sqrt(np.maximum(((jacobian @ self.covariance) * jacobian).sum(axis=1), 0))
        points, blocks = range(1, self.model.mass_points + 1 if self.model.mass_points > 1 else 0), []
        listing = [(name, (-np.inf, np.inf)) for name in self.names]
        listing += [(f"mass_point[{k}]", POSITIVE) for k in points] + [
            (f"mass_share[{k}]", PROBABILITY) for k in points
        ]
        if self.maximum.unsettled.any():
            error[len(self.names) :] = np.nan
        for row, (name, bounds) in enumerate(listing):
            blocks.append(Block(name, estimate[row : row + 1], error[row : row + 1], bounds=bounds))
        return blocks

    def facts(self) -> dict[str, Any]:
        # Exact times enter through a density, which has the unit of one over time.
        exits = self.study.people.mass[self.study.spells.exited].sum() * self.weight_scale
        value = self.maximum.value - (0 if self.model.grouped else exits * np.log(self.units.time))
        return {
            "log_likelihood": float(value),
            "mass_points": self.model.mass_points,
            "converged": self.maximum.converged,
        }

    def refit_arrays(self) -> Refit:
        sample, model, maximum = self.sample, self.model, self.maximum
        last = sample.last.treated.max(axis=0, initial=0)[sample.pattern]
        # A dummy's evidence is the rows that differ from most.
        rows = [*last.T, *(column != np.median(column) for column in sample.covariates.T)]
        if not model.weibull:
            rows += list(sample.last.edges.piece[-1][sample.pattern] == np.arange(model.pieces)[:, None])
        evidence = np.ones((len(self.names) + 2 * model.mass_points * (model.mass_points > 1), len(sample.exited)))
        evidence[: len(rows)] = np.reshape(rows, (len(rows), -1)) * sample.exited if rows else 1
        curvature, directions = np.linalg.eigh(maximum.inverse_information)
        # Along a nearly flat direction, a replicate's first step would otherwise leave the region of the solution.
        inverse = directions * np.clip(curvature, 1e-12, 1 if model.mass_points > 1 else np.inf) @ directions.T
        at_start = np.vstack([maximum.values, maximum.scores])
        return Refit(sample, self.units, maximum.parameters, at_start, inverse, np.array(self.weight_scale), evidence)

    @property
    def footprint(self) -> int:
        patterns = self.sample.survived.edges.piece.size + self.sample.last.edges.piece.size
        return (
            len(self.sample.exited) * (6 + 4 * self.model.mass_points) + 6 * patterns + 6 * sum(self.model.sizes) ** 2
        )


def fit_proportional(study: Study, design: Design, treatments: list[Treatment], weibull: bool = False) -> Proportional:
    args, spells, mass = study.args, study.spells, study.people.mass
    cuts = checked_cuts(study, args.cuts, "cuts")
    if weibull and args.grouped is None:
        cure = "A Weibull hazard has no density there: use grouped, or a piecewise baseline."
        study.table.reject(args.time, spells.exited & (spells.time == 0), "has an exit at zero", cure)
    if not spells.time.any():
        raise DataError(f"All durations in {args.time!r} are zero, so there is no time at risk.")
    covariates, centre, scale = standardised(design, "covariates")
    exposure = mass @ (spells.time if spells.entry is None else spells.time - spells.entry)
    units = Units(centre, scale, np.array(exposure / mass[spells.exited].sum()))
    sample, cell = likelihood_sample(study, covariates, treatments, cuts, float(units.time))
    model = Model(len(treatments), len(design.names), len(cuts) + 1, weibull, args.grouped is not None)
    effects = ["effect"] if len(treatments) == 1 else [f"effect[{each.column}]" for each in treatments]
    names = [*effects, *design.names, *(["baseline_log_scale", "baseline_shape"] if weibull else baseline_terms(cuts))]
    weight_scale = float(study.people.count.sum() / mass.sum())
    weights = np.bincount(cell, mass * weight_scale, len(sample.exited))
    maximum = newton(model, sample, weights, np.zeros(len(names)))
    if maximum.unsettled.any():
        culprits = ", ".join(repr(name) for name, bad in zip(names, maximum.unsettled, strict=True) if bad)
        raise DataError(
            f"The likelihood has no single finite maximum in {culprits}. These are collinear, or mark spells of which "
            "none or all exit. Leave out or merge the covariate, treatment or piece."
        )
    model, maximum = _with_heterogeneity(study, model, sample, weights, maximum)
    if not maximum.converged:
        study.warn(f"The likelihood did not converge in {maximum.iterations} Newton steps. Try a simpler model.")
    return Proportional(study, model, sample, cell, units, cuts, names, maximum, weight_scale)


def _with_heterogeneity(
    study: Study, model: Model, sample: Sample, weights: np.ndarray, plain: Maximum
) -> tuple[Model, Maximum]:
    wanted, best = study.args.mass_points, plain
    for count in range(2, MOST_MASS_POINTS + 1) if wanted == "auto" else [wanted] * (wanted > 1):
        larger = replace(model, mass_points=count)
        candidate = mixture_maximum(larger, sample, weights, plain, study.args.restarts)
        # Schwarz's criterion, counting exits: a mass point costs two parameters.
        if wanted == "auto" and not candidate.value > best.value + np.log(weights @ sample.exited):
            break
        model, best = larger, candidate
    if best.unsettled.any():
        study.warn(
            f"The data do not pin down {model.mass_points} mass points: some coincide, have no weight, or lie at zero "
            "or infinity. They get no analytic errors, and the baseline's level may be arbitrary. Try fewer."
        )
    return model, best
