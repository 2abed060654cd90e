"""Kaplan–Meier curves weighted by a propensity score, for a treatment that is fixed at the start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxdur.core.logits import Logits, refit_logits
from jaxdur.data.formulas import read_design, standardised
from jaxdur.engine.plan import Links, cell_weights, make_links
from jaxdur.engine.problem import Cells, Part, Sample, Statistic, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import Fit
from jaxdur.estimators.ipw_observed import balance_table, overlap_table
from jaxdur.estimators.ipw_programs import BLOCK_ROWS
from jaxdur.estimators.logits import fit_logits, risks_of
from jaxdur.estimators.study import Study
from jaxdur.results.labels import labelled

_HEAVY_SHARE = 0.1


class PropensityArrays(NamedTuple):
    logits: Logits
    treated: Any
    scale: Any
    links: list[Links]
    curves: list[Any]


@dataclass(frozen=True)
class PropensityStatistic:
    """Refits the score, then hands each arm's weights to the statistic of its curve."""

    curves: tuple[tuple[Statistic, int], ...]
    for_treated: bool
    heavy = True

    def __call__(self, arrays: PropensityArrays, weights: Array) -> tuple[Array, Array]:
        coefficients, converged = refit_logits(arrays.logits, weights * arrays.scale, False, BLOCK_ROWS)
        index = arrays.logits.risks.design @ coefficients[0]
        weighted = jnp.where(weights > 0, weights * _factor(index, arrays.treated[:, None], self.for_treated), 0)
        results = [
            statistic(curve, cell_weights(links, cells, weighted))
            for (statistic, cells), links, curve in zip(self.curves, arrays.links, arrays.curves, strict=True)
        ]
        return jnp.concatenate([estimates for estimates, _ in results]), converged[0] & results[0][1] & results[1][1]


def _factor(index: Any, treated: Any, for_treated: bool) -> Any:
    xp = index.__array_namespace__()
    odds = xp.exp(xp.where(treated, -index, index))
    return xp.where(treated, 1, odds) if for_treated else 1 + odds


def treatment_column(formula: str) -> str:
    return formula.partition("~")[0].strip().strip("`")


class Weighted:
    """One group's score, and its two arms as studies of their own."""

    def __init__(self, study: Study) -> None:
        self.study, column = study, treatment_column(study.args.propensity)
        self.treated = study.table.flags(column)
        if self.treated.all() or not self.treated.any():
            raise DataError(
                study.about(f"Column {column!r} is {int(self.treated[0])} in every row, so one arm is empty.")
            )
        design = read_design(study.table, study.args.propensity.partition("~")[2], "propensity")
        self.design = np.column_stack([np.ones(len(self.treated)), standardised(design, "propensity")[0]])
        self.scale = float(study.people.count.sum() / study.people.mass.sum())
        index = self.design @ self._fit(np.arange(len(self.treated)), study.people.mass).coefficients[0]
        people = replace(
            study.people, weight=study.people.weight * _factor(index, self.treated, study.args.target == "treated")
        )
        weighted = replace(study, people=people)
        self.arms = [replace(weighted.take(self.treated == arm), label=study.label | {column: arm}) for arm in (0, 1)]
        before, after = ([mass * (self.treated == arm) for arm in (1, 0)] for mass in (study.people.mass, people.mass))
        tables = {
            "balance": balance_table(design.names, self.design[:, 1:], before, after),
            "overlap": overlap_table(expit(index), before),
        }
        self.tables = {name: labelled(study.label, table) for name, table in tables.items()}

    def _fit(self, rows: np.ndarray, mass: np.ndarray) -> Any:
        zeros, column = np.zeros(len(rows), int), treatment_column(self.study.args.propensity)
        message = (
            f"Perfect separation: the covariates in propensity predict {column!r} exactly for some spells, which have "
            "no counterparts in the other arm. Leave out those spells or the covariate."
        )
        fitted = fit_logits(
            risks_of(self.design[rows], zeros, zeros, self.treated[rows], 1),
            mass * self.scale,
            False,
            lambda _: message,
            self.study.warn,
        )
        if self.study.args.target != "treated" and (self.design @ fitted.coefficients[0]).min() < -16:
            raise DataError(self.study.about(message))
        return fitted

    def share_sample(self, fits: list[Fit]) -> list[Fit]:
        """The first arm's fit carries the statistic for both, since they are resampled together."""
        parts, place = (
            [fit.sample.parts[0] for fit in fits],
            np.zeros((len(self.treated), fits[0].sample.parts[0].cells.index.shape[1]), int),
        )
        for arm, part in enumerate(parts):
            place[self.treated == arm] = part.cells.index
        cell, spell = distinct_rows([self.treated, *place.T, *self.design.T], len(place))
        cells, links, outputs, offset = Cells(cell[:, None], bucket(len(spell))), [], [], 0
        for arm, part in enumerate(parts):
            own = np.flatnonzero(self.treated[spell] == arm)
            links.append(make_links(replace(part.cells, index=place), spell[own], own, np.ones(len(own))))
            outputs.append(offset + part.outputs)
            offset += 2 * len(part.arrays.reported) + 2 * getattr(part.statistic, "summaries", 0)
        logits = self._fit(spell, cells.totals(self.study.people.mass)).logits
        arrays = PropensityArrays(
            logits, pad(self.treated[spell], cells.size), np.array(self.scale), links, [p.arrays for p in parts]
        )
        statistic = PropensityStatistic(
            tuple((p.statistic, p.cells.size) for p in parts), self.study.args.target == "treated"
        )
        shared = Part(
            statistic, arrays, cells, np.concatenate(outputs), 6 * cells.size + sum(p.footprint for p in parts)
        )
        samples = Sample(self.study.people, [shared]), Sample(self.arms[1].people, [])
        return [
            replace(fit, sample=sample, facts=fit.facts | _weight_facts(arm))
            for fit, sample, arm in zip(fits, samples, self.arms, strict=True)
        ]


def _weight_facts(arm: Study) -> dict[str, float]:
    people = arm.people
    if (share := people.weight.max() / people.mass.sum()) > _HEAVY_SHARE:
        arm.warn(f"One spell carries {share:.0%} of the weight. No weight is clipped: check the overlap plot.")
    return {
        "effective_size": float(people.mass.sum() ** 2 / people.squared_mass.sum()),
        "largest_weight": float(people.weight.max()),
    }
