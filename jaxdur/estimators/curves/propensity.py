"""Kaplan–Meier curves weighted by a propensity score, for a treatment that is fixed at the start."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.special import expit

from jaxdur.core.regression import maximise
from jaxdur.data.design.culprits import Culprits
from jaxdur.data.design.matrix import Matrix, as_array, grouping
from jaxdur.data.design.regressors import regressors
from jaxdur.engine.influence.slopes import AtCells, Influence, Slopes, blocks
from jaxdur.engine.plan import make_links
from jaxdur.engine.problem import Cells, Part, Sample, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Fit
from jaxdur.estimators.common.balance import balance_table, overlap_table
from jaxdur.estimators.common.regression.cautions import note_left_out
from jaxdur.estimators.common.regression.logits import Fitted, fit_logits, risks_of
from jaxdur.estimators.common.regression.separation import fit_goes_on, separation_in_logit
from jaxdur.estimators.common.risk_sets import Running
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.programs import CurveStatistic, PropensityArrays, PropensityStatistic, arm_factor
from jaxdur.estimators.curves.settings import KaplanMeier, propensity_parts
from jaxdur.results.labels import labelled

_HEAVY_SHARE = 0.1


class Weighted:
    """One group's score, and its two arms as studies of their own."""

    def __init__(self, study: Study[KaplanMeier], formula: str) -> None:
        column, covariates = propensity_parts(formula)
        self.study, self.column = study, column
        if study.spells.person is not None:
            raise DataError(
                "propensity models a treatment that is fixed at the start, so it takes one unbroken row a person. "
                "Give the covariates' first values in all rows, or use dynamic_ipw."
            )
        if study.spells.entry is not None and study.spells.entry.any():
            raise DataError(
                "propensity cannot go with entry: a logit that is fitted on those who lasted until their entry is not "
                "the chance of treatment at the start. Keep the spells that were seen from their start, as with "
                "where, or use cox with the covariates."
            )
        self.treated = study.table.flags(column)
        if self.treated.all() or not self.treated.any():
            raise DataError(
                study.about(f"Column {column!r} is {int(self.treated[0])} in every row, so one arm is empty.")
            )
        found = regressors(study.design(covariates, "propensity"), "propensity")
        note_left_out(study, found.left_out, "propensity")
        design, self.terms = found.design, found.terms
        self.design = Matrix.beside(np.ones(len(self.treated)), found.values)
        self.scale = float(study.people.count.sum() / study.people.mass.sum())
        fitted = self._fit(np.arange(len(self.treated)), study.people.mass)
        self._check_overlap(fitted)
        self.index = index = self.design @ fitted.coefficients[0]
        self.inverse_information = np.asarray(fitted.logits.inverse_information[0]) * self.scale
        people = replace(
            study.people, weight=study.people.weight * arm_factor(index, self.treated, study.args.target == "treated")
        )
        weighted = replace(study, people=people)
        self.arms = [replace(weighted.take(self.treated == arm), label=study.label | {column: arm}) for arm in (0, 1)]
        before, after = ([mass * (self.treated == arm) for arm in (1, 0)] for mass in (study.people.mass, people.mass))
        tables = {
            "balance": balance_table(design.names, design.values, before, after),
            "overlap": overlap_table(expit(index), before),
        }
        self.tables = {name: labelled(study.label, table) for name, table in tables.items()}

    def _fit(self, rows: np.ndarray, mass: np.ndarray) -> Fitted:
        zeros = np.zeros(len(rows), int)
        risks, reach = risks_of(self.design[rows], zeros, zeros, self.treated[rows], 1), np.append(1, self.terms.reach)
        return fit_logits(risks, mass * self.scale, reach, False)

    def _check_overlap(self, fitted: Fitted) -> None:
        """One cure serves both for the spells that were sure to be treated and for those that were sure not to be."""
        found, mass = list(fitted.separations), self.study.people.mass * self.scale
        if self.study.args.target != "treated":
            negated = -fitted.coefficients[0], -fitted.drifts[0]
            rows, untreated = np.arange(len(mass)), mass @ ~self.treated
            never = separation_in_logit(0, self.design, *negated, cells=rows, mass=mass, events=untreated)
            if never is not None:
                found.append(never)
        if not found:
            return
        culprits = Culprits.union([own for each in found for own in each.culprits(self.terms)])
        message = (
            f"Perfect separation: the covariates in propensity predict {self.column!r} exactly for some spells, "
            f"which have no counterparts in the other arm.{culprits.sentences}"
        )
        if not all(each.few for each in found):
            if all(each.few for each in fitted.separations):
                message += " The effect on the treated can be estimated as it is: target='treated'."
            raise DataError(self.study.about(message))
        self.study.warn(message + fit_goes_on(found))

    @cached_property
    def _scores(self) -> Matrix:
        """Of each row in the logit. Times the inverse information, they are its influence on the coefficients."""
        return self.design.scaled(self.treated - expit(self.index))

    def _in_arm(self, arm: Study[KaplanMeier], running: Running) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The arm's rows, what each adds to the cells, and the outputs' derivatives in the logit's scores."""
        rows, cells = np.flatnonzero(self.treated == arm.label[self.column]), running.sets.cells
        factor, used = arm.people.weight / self.study.people.weight[rows], cells.index >= 0
        amounts = (factor[:, None] * cells.share * used)[used]
        adds = sparse.csr_array((amounts, (np.nonzero(used)[0], cells.index[used])), (len(rows), cells.size))
        chance, treated = expit(self.index[rows]), self.treated[rows]
        log_slope = 1.0 * ~treated if self.study.args.target == "treated" else chance - treated
        moved = self.design[rows].scaled(self.study.people.mass[rows] * log_slope)
        return rows, adds, _summed(running, moved.combined(adds.T)) @ self.inverse_information

    def slopes(self, arm: Study[KaplanMeier], running: Running) -> Slopes:
        """Every row of both arms is a cell, since each moves the score."""

        def select(outputs: np.ndarray) -> AtCells:
            (rows, adds, through), own = self._in_arm(arm, running), running.select(outputs)

            def at_rows(chosen: np.ndarray) -> np.ndarray:
                values, inside = (
                    self._scores[chosen] @ through[outputs].T,
                    self.treated[chosen] == self.treated[rows[0]],
                )
                block = adds[np.searchsorted(rows, chosen[inside])]
                values[inside] += block[:, cells := np.unique(block.indices)] @ own(cells)
                return values

            return at_rows

        return Slopes(self._each_row, len(running.stop), select)

    @cached_property
    def _each_row(self) -> Cells:
        return Cells(np.arange(len(self.treated))[:, None], len(self.treated))

    def covariance(self, *pair: tuple[Study[KaplanMeier], Running]) -> np.ndarray:
        """What estimating the score adds to the covariance of two arms' outputs, one by one, in linear time."""
        people, terms = self.study.people, []
        if people.cluster is None:
            variance = self._scores.gram(people.squared_mass)
        else:
            to_clusters = grouping(people.cluster, people.cluster_mass, people.cluster.max() + 1)
            totals = self._scores.combined(to_clusters)
            variance = as_array(totals.T @ totals)
        for arm, running in pair:
            rows, adds, through = self._in_arm(arm, running)
            if people.cluster is None:
                crossed = _summed(running, self._scores[rows].scaled(people.squared_mass[rows]).combined(adds.T))
            else:
                crossed = _summed(running, totals, adds.T @ to_clusters.T[rows])
            terms.append((through, crossed))
        (first, with_first), (second, with_second) = terms
        return (first * with_second + second * with_first + first @ variance * second).sum(axis=1)

    def share_sample(self, fits: list[Fit]) -> list[Fit]:
        """The first arm's fit carries the statistic for both, since they are resampled together."""
        parts = [fit.sample.parts[0] for fit in fits]
        place = np.zeros((len(self.treated), parts[0].cells.index.shape[1]), int)
        for arm, part in enumerate(parts):
            place[self.treated == arm] = part.cells.index
        cell, spell = distinct_rows([self.treated, *place.T, *self.design.keys()], len(place))
        cells, links, outputs, offset = Cells(cell[:, None], bucket(len(spell))), [], [], 0
        for arm, part in enumerate(parts):
            own = np.flatnonzero(self.treated[spell] == arm)
            links.append(make_links(replace(part.cells, index=place), spell[own], own, np.ones(len(own))))
            outputs.append(offset + part.outputs)
            offset += cast(CurveStatistic, part.statistic).size(part.arrays)
        logits = self._fit(spell, cells.totals(self.study.people.mass)).logits
        arrays = PropensityArrays(
            logits=logits,
            treated=pad(self.treated[spell], cells.size),
            scale=np.array(self.scale),
            links=links,
            curves=[p.arrays for p in parts],
        )
        statistic = PropensityStatistic(
            tuple((p.statistic, p.cells.size) for p in parts), self.study.args.target == "treated"
        )
        footprint = 6 * cells.size + maximise.footprint(self.design.width) + sum(p.footprint for p in parts)
        shared = Part(statistic, arrays, cells, np.concatenate(outputs), footprint)
        samples = Sample(self.study.people, [shared]), Sample(self.arms[1].people, [])
        slopes = [part for fit in fits for part in cast(Influence, fit.influence).parts]
        influences = Influence(self.study.people, slopes), None
        return [
            replace(fit, sample=sample, influence=influence, facts=fit.facts | _weight_facts(arm))
            for fit, sample, influence, arm in zip(fits, samples, influences, self.arms, strict=True)
        ]


def _summed(running: Running, weights: np.ndarray | sparse.sparray, links: sparse.sparray | None = None) -> np.ndarray:
    """`running.weighted_sums` of `links @ weights`, a few columns at a time."""
    sums = []
    for run in blocks(np.arange(weights.shape[1]), max(running.sets.cells.size, weights.shape[0])):
        block = as_array(weights[:, run[0] : run[-1] + 1])
        sums.append(running.weighted_sums(block if links is None else links @ block))
    return np.hstack(sums)


def _weight_facts(arm: Study[KaplanMeier]) -> dict[str, float]:
    people = arm.people
    if (share := people.weight.max() / people.mass.sum()) > _HEAVY_SHARE:
        arm.warn(f"One spell carries {share:.0%} of the weight. No weight is clipped: check the overlap plot.")
    return {
        "effective_size": float(people.mass.sum() ** 2 / people.squared_mass.sum()),
        "largest_weight": float(people.weight.max()),
    }
