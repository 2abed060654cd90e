"""Ways of writing the same model change no fitted hazard, test or error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.estimators.cox.samples import COLUMNS, VALUES, claimants, cumulative, in_periods
from tests.support import at_weights

AT = [2, 4, 11]
SEEDS = st.integers(0, 999)
ERRORS = st.fixed_dictionaries({}, optional={"weights": st.just("w"), "cluster": st.just("office")})
TIES = st.sampled_from(["efron", "breslow"])
MODELS = st.sampled_from(
    [("cox", {}), ("cox", {"stratify": "region", "ties": "breslow"}), ("mph", {"cuts": [5], "grouped": 1})]
)


def fitted(name, data, **more):
    rows = {"id": "person", "entry": "entry"} if "period" in data else {}
    return getattr(jd, name)(data, **COLUMNS, **rows, **{"covariates": "x + kind + C(town)"} | more)


def changing(data):
    """Start–stop rows that differ, and so cannot be joined again."""
    rows = in_periods(data)
    return rows.assign(x=rows.x + 0.1 * np.sin(rows.index))


def assert_same_tests(one, other, rows=slice(None)):
    assert_allclose(*(each.diagnostics["tests"].statistic[rows] for each in (one, other)), rtol=1e-5, atol=1e-7)


@given(SEEDS, st.floats(-1e4, 1e4), ERRORS, TIES, st.booleans())
def test_a_constant_in_each_stratum(seed, step, errors, ties, split):
    data = changing(claimants(seed)) if split else claimants(seed)
    moved = data.assign(x=data.x + step * data.region)
    one, other = (fitted("cox", each, stratify="region", ties=ties, **errors) for each in (data, moved))
    assert_allclose(other.tidy()[VALUES], one.tidy()[VALUES], rtol=1e-6, atol=1e-8)
    assert_same_tests(one, other)
    assert_allclose(cumulative(other, moved[:9], AT), cumulative(one, data[:9], AT), rtol=1e-6)


@given(SEEDS, st.floats(-1e3, 1e3), ERRORS, TIES)
def test_a_constant_at_each_time(seed, step, errors, ties):
    data = changing(claimants(seed))
    moved = data.assign(x=data.x + step * data.period)
    one, other = (fitted("cox", each, ties=ties, **errors) for each in (data, moved))
    assert_allclose(other.tidy()[VALUES], one.tidy()[VALUES], rtol=1e-6, atol=1e-8)
    assert_same_tests(one, other)
    first = data.query("period == 0")[:5]
    assert_allclose(cumulative(other, first, [2, 4]), cumulative(one, first, [2, 4]), rtol=1e-5)


@given(SEEDS, st.floats(-8, 8), st.floats(-1e3, 1e3), ERRORS, MODELS)
def test_another_unit_and_origin(seed, power, shift, errors, model):
    data, (name, more) = claimants(seed), model
    moved = data.assign(x=(data.x + shift) * 10**power)
    one, other = (fitted(name, each, **more, **errors) for each in (data, moved))
    assert_allclose(other.tidy()[VALUES].iloc[0] * 10**power, one.tidy()[VALUES].iloc[0], rtol=1e-6)
    assert_same_tests(one, other)
    assert_allclose(cumulative(other, moved[:9], AT), cumulative(one, data[:9], AT), rtol=1e-5)


@given(SEEDS, st.integers(1, 11), ERRORS, MODELS)
def test_another_base_category(seed, base, errors, model):
    data, (name, more) = claimants(seed), model
    one = fitted(name, data, **more, **errors)
    other = fitted(name, data, covariates=f"x + C(kind, base='old') + C(town, base={base})", **more, **errors)
    assert_allclose(other.tidy()[VALUES].iloc[0], one.tidy()[VALUES].iloc[0], rtol=1e-6)
    assert_same_tests(one, other, slice(-1, None))
    assert_allclose(cumulative(other, data[:9], AT), cumulative(one, data[:9], AT), rtol=1e-6)


def with_far_values(data, power):
    """Censored spells whose risk is nil."""
    return pd.concat([data, data[:2].assign(x=-(10.0**power), event=0, person=[9000, 9001])], ignore_index=True)


@given(SEEDS, st.floats(2.5, 9), ERRORS, MODELS)
def test_a_far_value_that_bears_no_risk(seed, power, errors, model):
    data, (name, more) = claimants(seed), model
    far = with_far_values(data, power)
    # The test of proportional hazards weights times by Kaplan–Meier, so those spells stay in it.
    one, other = fitted(name, with_far_values(data, 2), **more, **errors), fitted(name, far, **more, **errors)
    assert_same_tests(one, other)
    one = fitted(name, data, **more, **errors)
    assert_allclose(other.tidy()[VALUES], one.tidy()[VALUES], rtol=1e-5, atol=1e-7)
    assert_allclose(cumulative(other, data[:9], AT), cumulative(one, data[:9], AT), rtol=1e-5)


def large_risk_in_one_row(rows):
    rows = rows.copy()
    alone = rows.query("event == 1 and entry >= 12").index[0]
    rows.loc[alone, ["x", "time"]] = 80, rows.time[alone] - 0.5
    return rows


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(x=rows.x + 500 * rows.region + 40 * rows.period),
        lambda rows: with_far_values(rows, 4),
        large_risk_in_one_row,
    ],
    ids=["levels", "far values", "large risk"],
)
def test_replicates_keep_their_digits(change, precision):
    rows = change(changing(claimants(3, 800)))
    model = {**COLUMNS, "id": "person", "entry": "entry", "covariates": "x + C(town)", "stratify": "region"}
    drawn = np.random.default_rng(0).poisson(1, 9002)[rows.person]
    exact = jd.cox(rows.assign(n=drawn), counts="n", **model).tidy()
    refit = jd.cox(rows.assign(n=drawn + 1e-9), weights="n", **model).tidy()
    assert (abs(at_weights("cox", rows, drawn + 1e-9, **model) - refit.estimate) < 0.01 * exact.std_error).all()
    fit, double = (jd.cox(rows, bootstrap=32, precision=each, **model) for each in (precision, "float64"))
    assert fit.diagnostics["failed_replicates"] == 0
    assert (np.abs(fit.replicates - double.replicates) < 0.02 * exact.std_error.to_numpy()).all()
