"""Score tests of effects that change with the Kaplan–Meier share that has left (Grambsch and Therneau 1994)."""

from collections import Counter

import numpy as np

from jaxdur.data.design.regressors import Regressors
from jaxdur.engine.problem import People, distinct_rows
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.cox.compute import CoxFit
from jaxdur.estimators.cox.likelihood import by_columns
from jaxdur.estimators.cox.residuals import Residuals
from jaxdur.estimators.cox.settings import Cox

_NAME = "proportional hazards"
_NOTABLE = 0.001
# A term with this many columns counts as fixed effects. A test of them all needs so many exits and units for each.
_FIXED_EFFECTS = 9
_EXITS_EACH = 30
_UNITS_EACH = 5
_NEARLY_FLAT = 30  # so that a direction counts as flat where its standard error exceeds 100
_NO_TREND = 1e-6  # the variance of a score, as a share of the information


def proportionality_tests(study: Study[Cox], fit: CoxFit) -> list[Test]:
    """For each coefficient, for all, and for all but the fixed effects if those are too many to test.

    A joint test leaves out the directions that lead to infinity, and those in which the exits cannot show a trend.
    Both are judged against the information, so that it does not matter how the formula writes its columns.
    """
    (score, variance), data, information = _scores(study, fit), fit.partial.data, fit.curvature.information
    units, width = np.inf if fit.residuals is None or not study.clustered else fit.residuals.units, len(score)

    def test(name: str, own: np.ndarray) -> Test:
        block = np.ix_(own, own)
        root = Curvature(information[block], _NEARLY_FLAT * data.regressors.reach[own]).root
        values, vectors = np.linalg.eigh(root.T @ variance[block] @ root)
        # With no more units than directions, the statistic would equal their number, whatever the data.
        varies = (values > _NO_TREND) & (units > root.any(axis=0).sum())
        return chi_squared_test(name, (score[own] @ root @ vectors)[varies], np.diag(values[varies]))

    back = np.linalg.inv(data.regressors.basis).T
    own_variances, own_information = ((back @ each * back).sum(axis=1) for each in (variance, information))
    own_scores, own_variances = back @ score, own_variances * (own_variances > _NO_TREND * own_information)
    own_variances[fit.infinite] = 0
    tests = [
        chi_squared_test(f"{_NAME}: {name}", own_scores[k : k + 1], own_variances[k : k + 1, None])
        for k, name in enumerate(data.names)
    ]
    tests.append(test(_NAME, tested := np.arange(width)))
    others, finite = _apart_from_fixed_effects(data.regressors), width - len(fit.curvature.held)
    too_few = data.people @ data.exited < _EXITS_EACH * finite or units < _UNITS_EACH * finite
    if len(others) < width and (too_few or _has_small_cells(data.regressors, others)):
        tests.append(test(f"{_NAME} apart from fixed effects", tested := others))
    _warn(study, tests[-1], {data.names[k]: tests[k] for k in tested if tests[k].df})
    return tests


def _apart_from_fixed_effects(found: Regressors) -> np.ndarray:
    """Terms are sized before aliased columns are left out, since which those are depends on the base."""
    columns = Counter(each.term for each in found.whole.origins)
    return np.flatnonzero([columns[each.term] < _FIXED_EFFECTS for each in found.design.origins])


def _has_small_cells(found: Regressors, others: np.ndarray) -> bool:
    """Whether a category or cell of the fixed effects has few exits. Its score is then far from normal."""
    design, skipped = found.design, set(others.tolist())
    terms = {tuple(name for name, _ in each.cell) for k, each in enumerate(design.origins) if k not in skipped}
    for categories in ([design.categories[name] for name in names] for names in terms if names):
        cell, _ = distinct_rows([each.codes for each in categories], len(categories[0].codes))
        exits = np.bincount(cell, categories[0].exits)
        if ((exits > 0) & (exits < _EXITS_EACH)).any():
            return True
    return False


def _warn(study: Study[Cox], joint: Test, singles: dict[str, Test]) -> None:
    if not singles:
        return
    worst = max(singles, key=lambda name: singles[name].statistic)
    if (p_value := joint.p_value if joint.df else len(singles) * singles[worst].p_value) < _NOTABLE:
        study.warn(
            f"The hazards are not proportional (p = {p_value:.2g}), least of all for {worst!r}, so "
            "coefficients are averages over time. Give that term an effect for each period, with start–stop rows. A "
            "covariate that only adjusts can instead go in stratify, cut into a few categories if it is continuous."
        )


def _scores(study: Study[Cox], fit: CoxFit) -> tuple[np.ndarray, np.ndarray]:
    """Of the standardised columns times the trend, and their variance."""
    partial, data = fit.partial, fit.partial.data
    sets = RiskSets.of(study.spells, People(np.ones(len(study.table)), study.people.count))
    trend = 1 - sets.survival[sets.slot(data.times, "left")]
    trend -= np.average(trend, weights=partial.ties.exits)
    trend /= max(np.sqrt(np.average(trend**2, weights=partial.ties.exits)), 1e-9)
    crossed = partial.information_by(trend)
    explained = fit.curvature.inverse @ crossed
    if fit.links is None or (plain := fit.residuals) is None:
        variance = partial.information_by(trend**2) - crossed @ explained
    else:
        trending = Residuals(partial, trend, fit.links)

        def of_columns(columns: slice) -> np.ndarray:
            left = trending.times(columns) - plain.times(explained[:, columns])
            if left.shape[1] == len(crossed):
                return left.T @ left
            return trending.transposed(left) - explained.T @ plain.transposed(left)

        variance = by_columns(of_columns, len(crossed), plain.height)
    return data.weights * partial.martingale(trend) @ data.design, (variance + variance.T) / 2
