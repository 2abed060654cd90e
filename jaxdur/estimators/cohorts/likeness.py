"""Whether two cohorts were alike before t0, and whether their survivors are."""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import Design
from jaxdur.engine.influence.sums import covariance_by_row
from jaxdur.engine.problem import People
from jaxdur.estimators.cohorts.compute import hazards, staying
from jaxdur.estimators.cohorts.derived import Derived, std_error
from jaxdur.estimators.cohorts.equal_means import equal_means_test
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures, present, survivors, unbroken_since, while_untreated
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, test_table
from jaxdur.estimators.common.logrank import compare_hazards
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.hazards.ranges import hazard_range, well_observed
from jaxdur.results.labels import labelled


class Before(NamedTuple):
    """Two cohorts without their treated time, well observed after `since` and `until`, and the same two `whole`."""

    exposures: Exposures
    cohorts: list[Cohort]
    whole: list[Cohort]
    t0: float
    since: float
    until: float
    all_untreated: float

    @classmethod
    def of(cls, exposures: Exposures, cohorts: list[Cohort], t0: float) -> "Before":
        early, until = while_untreated(exposures, cohorts[0], t0)
        since = 0.0
        if early.spells.entry is not None and until > 0:
            since = max((well_observed(each.spells, each.people.count) or (until,))[0] for each in (early, cohorts[1]))
            since = max(since, *(unbroken_since(each, until) for each in (early, cohorts[1])))
        return cls(
            exposures=exposures,
            cohorts=[early, cohorts[1]],
            whole=cohorts,
            t0=t0,
            since=since,
            until=until if until > since else 0.0,
            all_untreated=float(exposures.exposure[cohorts[0].rows].min()),
        )

    @property
    def times(self) -> np.ndarray:
        times = self.cohorts[0].clock.grid(self.since, self.t0, 21)[1:]
        return np.append(times[times < self.until], self.until)

    def near(self, closeness: np.ndarray | None) -> "Before":
        return self._replace(cohorts=[each.near(closeness) for each in self.cohorts])

    def _compared(self, times: np.ndarray) -> np.ndarray:
        """A cohort that enters at `since` can show no exit there, so the other's exits there do not count either."""
        return ((times > self.since) | (self.since == 0)) & (times < self.until)

    @property
    def _with_compared_exits(self) -> list[Cohort]:
        return [
            replace(c, spells=replace(c.spells, exited=c.spells.exited & self._compared(c.spells.time)))
            for c in self.cohorts
        ]

    def survival_gap(self, times: np.ndarray) -> Derived:
        """The difference in P(T ≥ time), for those who last until both cohorts are seen."""
        return Derived.of(operator.sub, *(staying(cohort, self.since, times) for cohort in self._with_compared_exits))

    def survival_test(self, name: str, people: People) -> Test:
        gap = self.survival_gap(np.array([self.until]))
        return chi_squared_test(name, gap.estimate, std_error(people, gap)[None] ** 2)

    def hazard_gap(self) -> Derived | None:
        """At `times`: figure 6 of van den Berg, Bozio and Costa Dias (2020)."""
        first, exposures = self.cohorts[0], self.exposures
        span = hazard_range(first.spells, first.people, first.clock, exposures.lattice, self.since, self.until, None)
        span = replace(span, points=span.points[self._compared(span.clock.settle(span.points))])
        offsets = np.minimum(self.times, span.stop) - self.t0
        found = hazards(exposures, self._with_compared_exits, self.t0, offsets, span)
        return None if found is None else Derived.of(operator.sub, *found)

    def present_at(self, time: float) -> list[Cohort]:
        """None of them, if either cohort has nobody."""
        cohorts = [present(cohort, time) for cohort in self.whole]
        return cohorts if all(len(each.rows) for each in cohorts) else []


def tests_before(study: Study[Settings], before: Before, balance: Design) -> list[Test]:
    tests, cohorts = [], before.cohorts
    if before.until > 0:
        tests.append(before.survival_test("survival to t0", study.people))
        early = [replace(c.spells, exited=c.spells.exited & (c.spells.time < before.t0)) for c in cohorts]
        tests.append(compare_hazards("hazards before t0", early, [c.people for c in cohorts], study.weighted, "equal"))
    for name, time in (("covariates of survivors", before.all_untreated), ("covariates at inflow", 0.0)):
        if balance.names and (compared := before.present_at(time)):
            tests.append(equal_means_test(name, study.people, compared, balance.values.dense))
    return tests


def _means(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    return np.average(values[cohort.rows], axis=0, weights=cohort.people.mass)


def covariate_means(people: People, cohorts: list[Cohort], t0: float, balance: Design) -> pd.DataFrame:
    """Tables 1 and 2 of van den Berg, Bozio and Costa Dias (2020)."""
    values = balance.values.dense
    first, second = (_means(cohort, values) for cohort in cohorts)
    influence = np.zeros(values.shape)
    for sign, cohort, mean in zip((1, -1), cohorts, (first, second), strict=True):
        influence[cohort.rows] += sign * (values[cohort.rows] - mean) / cohort.people.mass.sum()
    error = np.sqrt(np.diag(covariance_by_row(people, influence.T)))
    p_value = [equal_means_test("", people, cohorts, column[:, None]).p_value for column in values.T]
    means = {"start": t0, "covariate": balance.names, "treated": first, "comparison": second, "std_error": error}
    return pd.DataFrame(means | {"difference": first - second, "p_value": p_value})


def rank_candidates(
    study: Study[Settings], before: Before, candidates: dict[tuple[float, float], Cohort], balance: Design
) -> pd.DataFrame:
    """Best first: a candidate is as good as the smallest of its p-values."""
    rows, t0 = [], before.t0
    for (low, high), cohort in candidates.items():
        pair = Before.of(before.exposures, [before.whole[0], cohort], t0)
        tests = tests_before(study, pair, balance)
        short = {
            "survival to t0": "p_survival",
            "hazards before t0": "p_hazards",
            "covariates of survivors": "p_covariates",
        }
        left = survivors(cohort, t0)
        means = dict(zip((f"mean {name}" for name in balance.names), _means(left, balance.values.dense), strict=True))
        size = {
            "survivors": int(left.people.count.sum()),
            "survival_gap": pair.survival_gap(np.array([pair.until])).estimate[0] if pair.until else np.nan,
        }
        rows.append(
            {"start": t0, "low": low, "high": high}
            | size
            | {short[test.test]: test.p_value for test in tests if test.test in short}
            | means
        )
    table = pd.DataFrame(rows)
    table.insert(
        1,
        "rank",
        table.filter(regex="^p_").min(axis=1).rank(ascending=False, method="first", na_option="bottom").astype(int),
    )
    return table.sort_values("rank", ignore_index=True)


def compare_cohorts(
    study: Study[Settings], before: Before, candidates: dict[tuple[float, float], Cohort], balance: Design
) -> dict[str, pd.DataFrame]:
    """The tables of sizes, tests, balance and candidates."""
    cohorts, t0 = before.whole, before.t0
    sizes = {
        f"{name}{suffix}": int(each.people.count.sum())
        for name, cohort in zip(("treated", "comparison"), cohorts, strict=True)
        for suffix, each in (("", cohort), ("_survivors", survivors(cohort, t0)))
    }
    tests = test_table(tests_before(study, before, balance))
    tables = {"cohorts": pd.DataFrame([{"start": t0} | sizes]), "tests": labelled({"start": t0}, tests)}
    for name, time in (("balance", before.all_untreated), ("balance_at_inflow", 0.0)):
        if balance.names and (compared := before.present_at(time)):
            tables[name] = covariate_means(study.people, compared, t0, balance)
    return tables | ({"candidates": rank_candidates(study, before, candidates, balance)} if candidates else {})
