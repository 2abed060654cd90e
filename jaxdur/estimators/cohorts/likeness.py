"""Whether two cohorts were alike before t0, and whether their survivors are."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from jaxdur.data.formulas import Design
from jaxdur.estimators.cohorts.compute import survival_gap
from jaxdur.estimators.cohorts.prepare import Cohort, survivors
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, test_table
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.logrank import compare_hazards
from jaxdur.results.labels import labelled


def tests_before(study: Study[Settings], cohorts: list[Cohort], t0: float, balance: Design) -> list[Test]:
    """`cohorts` hold all their spells, not only the survivors."""
    tests = []
    if t0 > 0:
        gap = survival_gap(cohorts, np.array([t0]))
        tests.append(
            chi_squared_test("survival to t0", gap.estimate, gap.std_error(study.people.squared_mass)[None] ** 2)
        )
        early = [replace(c.spells, exited=c.spells.exited & (c.spells.time < t0)) for c in cohorts]
        tests.append(compare_hazards("hazards before t0", early, [c.people for c in cohorts], study.weighted, "equal"))
    if balance.names:
        tests.append(hotelling([survivors(cohort, t0) for cohort in cohorts], balance.values))
    return tests


def _moments(cohort: Cohort, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Means, covariances and the effective number of people."""
    mass, own = cohort.people.mass, values[cohort.rows]
    mean = mass @ own / mass.sum()
    return mean, (own - mean).T * mass @ (own - mean) / mass.sum(), mass.sum() ** 2 / cohort.people.squared_mass.sum()


def hotelling(cohorts: list[Cohort], values: np.ndarray) -> Test:
    """Hotelling's T², with the p-value from the F distribution."""
    (first, spread_1, n_1), (second, spread_2, n_2) = (_moments(cohort, values) for cohort in cohorts)
    pooled = (n_1 * spread_1 + n_2 * spread_2) / max(n_1 + n_2 - 2, 1)
    test = chi_squared_test("covariates of survivors", first - second, pooled * (1 / n_1 + 1 / n_2))
    left = n_1 + n_2 - test.df - 1
    if test.df == 0 or left <= 0:
        return test._replace(p_value=np.nan)
    return test._replace(p_value=float(fdtrc(test.df, left, test.statistic * left / (test.df * (n_1 + n_2 - 2)))))


def survivor_means(cohorts: list[Cohort], t0: float, balance: Design) -> pd.DataFrame:
    (first, spread_1, n_1), (second, spread_2, n_2) = (_moments(survivors(c, t0), balance.values) for c in cohorts)
    error = np.sqrt(np.diag(spread_1) / n_1 + np.diag(spread_2) / n_2)
    return pd.DataFrame(
        {"start": t0, "covariate": balance.names, "treated": first, "comparison": second, "std_error": error}
    )


def rank_candidates(
    study: Study[Settings], treated: Cohort, candidates: dict[tuple[float, float], Cohort], t0: float, balance: Design
) -> pd.DataFrame:
    """Best first: a candidate is as good as the smallest of its p-values."""
    rows = []
    for (low, high), cohort in candidates.items():
        tests = tests_before(study, [treated, cohort], t0, balance)
        short = {
            "survival to t0": "p_survival",
            "hazards before t0": "p_hazards",
            "covariates of survivors": "p_covariates",
        }
        left = survivors(cohort, t0)
        means = dict(zip((f"mean {name}" for name in balance.names), _moments(left, balance.values)[0], strict=True))
        size = {
            "survivors": int(left.people.count.sum()),
            "survival_gap": survival_gap([treated, cohort], np.array([t0])).estimate[0],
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


def compare_cohorts(
    study: Study[Settings], cohorts: list[Cohort], t0: float, balance: Design
) -> dict[str, pd.DataFrame]:
    """The tables of sizes, tests and balance."""
    sizes = {
        f"{name}{suffix}": int(each.people.count.sum())
        for name, cohort in zip(("treated", "comparison"), cohorts, strict=True)
        for suffix, each in (("", cohort), ("_survivors", survivors(cohort, t0)))
    }
    tests = test_table(tests_before(study, cohorts, t0, balance))
    tables = {"cohorts": pd.DataFrame([{"start": t0} | sizes]), "tests": labelled({"start": t0}, tests)}
    return tables | ({"balance": survivor_means(cohorts, t0, balance)} if balance.names else {})
