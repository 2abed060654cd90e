"""Tests that two cohorts have the same means of some covariates."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from jaxdur.engine.problem import People
from jaxdur.estimators.cohorts.prepare import Cohort
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, whitening


class Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    size: float  # the effective number of people

    @classmethod
    def of(cls, cohort: Cohort, values: np.ndarray) -> "Moments":
        """Each row counts in the covariance by its squared weight, as it does in the variance of the mean."""
        mass, squared, own = cohort.people.mass, cohort.people.squared_mass, values[cohort.rows]
        mean = mass @ own / mass.sum()
        covariance = (own - mean).T * squared @ (own - mean) / squared.sum()
        return cls(mean, covariance, mass.sum() ** 2 / squared.sum())


def equal_means_test(name: str, people: People, cohorts: list[Cohort], values: np.ndarray) -> Test:
    """Hotelling's T², with the p-value from the F distribution, or with clusters from Rao and Scott's correction.

    The cohorts' covariances are pooled, as the null hypothesis allows. A rare category that one cohort happens to lack
    would otherwise look as if it were measured without error.
    """
    first, second = (Moments.of(cohort, values) for cohort in cohorts)
    size = first.size + second.size
    pooled = (first.size * first.covariance + second.size * second.covariance) / max(size - 2, 1)
    variance = pooled * (1 / first.size + 1 / second.size)
    test = chi_squared_test(name, first.mean - second.mean, variance)
    if (~np.isclose(first.mean, second.mean) & (np.diag(variance) == 0)).any():
        return Test(name, np.inf, test.df + 1, 0.0)  # A covariate tells the cohorts apart by itself.
    left = size - test.df - 1
    if test.df == 0 or left <= 0:
        return test._replace(p_value=np.nan)
    if people.cluster is None:
        return test._replace(p_value=float(fdtrc(test.df, left, test.statistic * left / (test.df * (size - 2)))))
    return _corrected_for_clusters(test, people, cohorts, values @ whitening(variance), size / (size - 2))


def _corrected_for_clusters(test: Test, people: People, cohorts: list[Cohort], values: np.ndarray, undo: float) -> Test:
    """Refers the squared gap to a scaled χ² with the mean and variance that the clusters show (Rao and Scott 1984).

    Unlike Wald's test, this inverts no matrix that is estimated from the clusters, so it holds its size even with more
    covariates than clusters. `values` are scaled so that independent spells would give their gap a variance of one.
    `undo` takes Hotelling's degrees of freedom out of T² again, since copies within a cluster would change them.
    """
    rows = np.concatenate([cohort.rows for cohort in cohorts])
    treated, comparison = (cohort.people.mass / cohort.people.mass.sum() for cohort in cohorts)
    shares, cluster = np.append(treated, -comparison), np.asarray(people.cluster)[rows]
    centred = values[rows] - np.average(values[rows], axis=0, weights=people.mass[rows])
    totals = sparse.csr_array((shares, (cluster, np.arange(len(rows))))) @ centred
    alone = centred.T * (shares**2 / people.count[rows]) @ centred
    # A combination that clusters share would drown the others, so those with a large design effect count for less.
    variances, axes = np.linalg.eigh(totals.T @ totals)
    effects = variances / (axes * (alone @ axes)).sum(axis=0)
    measured = effects[variances > 1e-9 * variances.max()]
    if not len(measured):
        return test._replace(p_value=np.nan)
    metric = axes / np.sqrt(np.maximum(effects, np.quantile(measured, 0.5, method="lower")))
    totals = totals @ metric
    squares = (totals**2).sum(axis=1)
    expected = (metric**2).sum() * squares.sum() / np.trace(metric.T @ alone @ metric)
    # Products of different clusters alone estimate the square of the gap's covariance without bias.
    spread = ((totals.T @ totals) ** 2).sum() - (squares**2).sum()
    if not spread > 0:
        return test._replace(p_value=np.nan)
    freedom = squares.sum() ** 2 / spread
    statistic = float((totals.sum(axis=0) ** 2).sum() * undo / expected * test.df)
    return test._replace(statistic=statistic, p_value=float(chdtrc(freedom, statistic * freedom / test.df)))
