"""Whether two cohorts were alike before t0, and whether their survivors are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from jaxdur.data.formulas import Design
from jaxdur.engine.influence.sums import covariance_by_row
from jaxdur.engine.problem import People
from jaxdur.estimators.cohorts.compute import survival_gap
from jaxdur.estimators.cohorts.derived import std_error
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures, survivors, while_untreated
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, test_table
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.logrank import compare_hazards
from jaxdur.results.labels import labelled


class Before(NamedTuple):
    """Two cohorts without their treated time, well observed `until`, and the same two `whole`."""

    cohorts: list[Cohort]
    whole: list[Cohort]
    t0: float
    until: float
    all_untreated: float

    @classmethod
    def of(cls, exposures: Exposures, cohorts: list[Cohort], t0: float) -> "Before":
        early, until = while_untreated(exposures, cohorts[0], t0)
        return cls(
            cohorts=[early, cohorts[1]],
            whole=cohorts,
            t0=t0,
            until=until,
            all_untreated=float(exposures.exposure[early.rows].min()),
        )

    @property
    def times(self) -> np.ndarray:
        times = self.cohorts[0].clock.grid(0, self.t0, 21)[1:]
        return np.append(times[times < self.until], self.until)


def tests_before(study: Study[Settings], before: Before, balance: Design) -> list[Test]:
    tests, cohorts = [], before.cohorts
    if before.until > 0:
        gap = survival_gap(cohorts, np.array([before.until]))
        tests.append(chi_squared_test("survival to t0", gap.estimate, std_error(study.people, gap)[None] ** 2))
        early = [replace(c.spells, exited=c.spells.exited & (c.spells.time < before.t0)) for c in cohorts]
        tests.append(compare_hazards("hazards before t0", early, [c.people for c in cohorts], study.weighted, "equal"))
    if balance.names:
        tests.append(
            hotelling(
                study.people, [survivors(cohort, before.all_untreated) for cohort in before.whole], balance.values
            )
        )
    return tests


def _moments(cohort: Cohort, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Means, covariances and the effective number of people."""
    mass, own = cohort.people.mass, values[cohort.rows]
    mean = mass @ own / mass.sum()
    return mean, (own - mean).T * mass @ (own - mean) / mass.sum(), mass.sum() ** 2 / cohort.people.squared_mass.sum()


def _gap_covariance(people: People, cohorts: list[Cohort], values: np.ndarray) -> np.ndarray:
    influence = np.zeros(values.shape)
    for sign, cohort in zip((1, -1), cohorts, strict=True):
        influence[cohort.rows] += sign * (values[cohort.rows] - _moments(cohort, values)[0]) / cohort.people.mass.sum()
    return covariance_by_row(people, influence.T)


def hotelling(people: People, cohorts: list[Cohort], values: np.ndarray) -> Test:
    """Hotelling's T², with the p-value from the F distribution. With clusters, Wald's test."""
    (first, spread_1, n_1), (second, spread_2, n_2) = (_moments(cohort, values) for cohort in cohorts)
    if people.cluster is not None:
        return chi_squared_test("covariates of survivors", first - second, _gap_covariance(people, cohorts, values))
    pooled = (n_1 * spread_1 + n_2 * spread_2) / max(n_1 + n_2 - 2, 1)
    test = chi_squared_test("covariates of survivors", first - second, pooled * (1 / n_1 + 1 / n_2))
    left = n_1 + n_2 - test.df - 1
    if test.df == 0 or left <= 0:
        return test._replace(p_value=np.nan)
    return test._replace(p_value=float(fdtrc(test.df, left, test.statistic * left / (test.df * (n_1 + n_2 - 2)))))


def survivor_means(people: People, before: Before, balance: Design) -> pd.DataFrame:
    cohorts, t0 = [survivors(cohort, before.all_untreated) for cohort in before.whole], before.t0
    (first, spread_1, n_1), (second, spread_2, n_2) = (_moments(c, balance.values) for c in cohorts)
    error = np.sqrt(np.diag(spread_1) / n_1 + np.diag(spread_2) / n_2)
    if people.cluster is not None:
        error = np.sqrt(np.diag(_gap_covariance(people, cohorts, balance.values)))
    return pd.DataFrame(
        {"start": t0, "covariate": balance.names, "treated": first, "comparison": second, "std_error": error}
    )


def rank_candidates(
    study: Study[Settings], before: Before, candidates: dict[tuple[float, float], Cohort], balance: Design
) -> pd.DataFrame:
    """Best first: a candidate is as good as the smallest of its p-values."""
    rows, t0 = [], before.t0
    for (low, high), cohort in candidates.items():
        pair = before._replace(cohorts=[before.cohorts[0], cohort], whole=[before.whole[0], cohort])
        tests = tests_before(study, pair, balance)
        short = {
            "survival to t0": "p_survival",
            "hazards before t0": "p_hazards",
            "covariates of survivors": "p_covariates",
        }
        left = survivors(cohort, t0)
        means = dict(zip((f"mean {name}" for name in balance.names), _moments(left, balance.values)[0], strict=True))
        size = {
            "survivors": int(left.people.count.sum()),
            "survival_gap": survival_gap(pair.cohorts, np.array([before.until])).estimate[0],
        }
        rows.append(
            {"start": t0, "low": low, "high": high} | size | {short[test.test]: test.p_value for test in tests} | means
        )
    table = pd.DataFrame(rows)
    table.insert(
        1,
        "rank",
        table.filter(regex="^p_").min(axis=1).rank(ascending=False, method="first", na_option="bottom").astype(int),
    )
    return table.sort_values("rank", ignore_index=True)


def compare_cohorts(study: Study[Settings], before: Before, balance: Design) -> dict[str, pd.DataFrame]:
    """The tables of sizes, tests and balance."""
    cohorts, t0 = before.whole, before.t0
    sizes = {
        f"{name}{suffix}": int(each.people.count.sum())
        for name, cohort in zip(("treated", "comparison"), cohorts, strict=True)
        for suffix, each in (("", cohort), ("_survivors", survivors(cohort, t0)))
    }
    tests = test_table(tests_before(study, before, balance))
    tables = {"cohorts": pd.DataFrame([{"start": t0} | sizes]), "tests": labelled({"start": t0}, tests)}
    return tables | ({"balance": survivor_means(study.people, before, balance)} if balance.names else {})
