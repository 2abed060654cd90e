import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean_2indep as two_sample_hotelling

import jaxdur as jd
from jaxdur.simulate import Offer, Reform
from tests.support import at_weights, rows
from tests.twins import curves as twin

COLUMNS = {"time": "time", "event": "event"}
POLICY = {"exposed_at": "exposed_at", **COLUMNS}
OFFER = {"offered_at": "offered_at", "treated": "treated", **COLUMNS}


@pytest.fixture
def small():
    """Exits and censorings at t0 = 3 and at 5, and a comparison spell that exits on the day of its own exposure."""
    first = [
        (2, 1, np.nan),
        (3, 1, 1),
        (3, 0, 1),
        (3, 1, 0),
        (4, 1, 1),
        (5, 1, 1),
        (5, 0, 0),
        (6, 1, 1),
        (7, 0, 0),
        (4, 1, 0),
    ]
    later = [(1, 1, 9), (3, 1, 9), (3, 0, 9), (4, 1, 4), (4, 1, 9), (5, 1, 9), (6, 1, 5), (7, 0, np.nan), (8, 1, 9)]
    data = [(t, e, 3, d) for t, e, d in first] + [(t, e, at, np.nan) for t, e, at in later]
    return pd.DataFrame(data, columns=["time", "event", "exposed_at", "treated"]).eval("offered_at = exposed_at")


# Increments on days 3, 4, 5 and 6, and the exit probabilities over [3, 4), [3, 5) and [3, 6).
TREATED, COMPARISON = np.array([2 / 9, 2 / 6, 1 / 4, 1 / 2]), np.array([1 / 8, 1 / 5, 1 / 3, 0])
LEAVE_TREATED, LEAVE_COMPARISON = 1 - np.cumprod(1 - TREATED)[:3], 1 - np.cumprod(1 - COMPARISON)[:3]
# At the boundary with a bandwidth of three days, the weights (1 − k/3)(α + βk) that sum to one with no first moment.
WEIGHTS = np.array([0.9, 0.2, -0.1, 0])


def test_policy_discontinuity_by_hand(small):
    fit = jd.policy_discontinuity(small, t0=3, horizons=[1, 2, 3], after=0, bandwidth=3, **POLICY)
    assert_allclose(rows(fit, "exit_difference").estimate, LEAVE_TREATED - LEAVE_COMPARISON)
    first = np.sqrt(2 / 9 * 7 / 9 / 9 + 1 / 8 * 7 / 8 / 8)
    assert rows(fit, "exit_difference").std_error[0] == pytest.approx(first)
    assert rows(fit, "hazard_difference").estimate[0] == pytest.approx(WEIGHTS @ (TREATED - COMPARISON))
    assert rows(fit, "hazard_ratio").estimate[0] == pytest.approx(WEIGHTS @ TREATED / (WEIGHTS @ COMPARISON))
    assert fit.diagnostics["fieller"].conf_high[0] == np.inf
    within = jd.policy_discontinuity(small, t0=3, horizons=[1, 2], comparison="before", bandwidth=None, **POLICY)
    assert_allclose(rows(within, "exit_difference").estimate, LEAVE_TREATED[:2] - 1 / 10)


def test_dynamic_iv_by_hand(small):
    fit = jd.dynamic_iv(small, t0=3, horizons=[1, 2, 3], after=0, bandwidth=3, **OFFER)
    effect = (LEAVE_TREATED - LEAVE_COMPARISON) / (5 / 9)
    naive = np.cumprod([3 / 4, 2 / 3, 1]) - np.cumprod([4 / 5, 2 / 3, 1 / 2])
    assert rows(fit, "compliance").estimate[0] == pytest.approx(5 / 9)
    for term, expected in (("effect", effect), ("naive_effect", naive), ("selection_bias", effect - naive)):
        assert_allclose(rows(fit, term).estimate, expected)
    assert rows(fit, "hazard_effect").estimate[0] == pytest.approx(WEIGHTS @ (TREATED - COMPARISON) / (5 / 9))
    assert rows(fit, "survival_difference").estimate.iloc[-1] == pytest.approx(9 / 10 - 8 / 9)


def test_the_delta_method_is_the_jackknife_with_the_covariance_of_compliance(small):
    arguments = {"t0": 3, "horizons": [2, 3], "after": 0, "bandwidth": 3, **OFFER}
    expected = twin.jackknife_error(lambda w: at_weights("dynamic_iv", small, w, **arguments), np.ones(len(small)))
    assert_allclose(jd.dynamic_iv(small, **arguments).tidy().std_error, expected, atol=1e-7)


def test_selection_bias_is_the_gap_between_refusers_and_the_comparison():
    data = Offer("none").sample(4000)
    fit, left = jd.dynamic_iv(data, t0=20, horizons=15, bandwidth=None, **OFFER), data[data.time >= 20]
    refusers, comparison = ((rows.time < 35).mean() for rows in (left[left.treated == 0], left[left.offered_at.isna()]))
    assert rows(fit, "selection_bias").estimate[0] == pytest.approx((refusers - comparison) / left.treated.mean())
    assert fit.diagnostics["tests"].set_index("test").p_value["no selection bias"] < 1e-6


def close_to(table, truth, errors=3.3):
    assert (abs(table.estimate - truth) < errors * table.std_error).all()


@pytest.mark.parametrize("whole_days", [True, False])
def test_a_reforms_effect_is_recovered_where_the_naive_comparison_fails(whole_days):
    design = Reform(effect=0.6, enrolment=0, spacing=30, whole_days=whole_days)
    data, horizons = design.sample(400_000), np.array([10, 30, 60])
    arguments = {"inflow": "inflow", "reform": "1998-04-01", "t0": 90, "horizons": horizons, "after": 0, **COLUMNS}
    fit = jd.policy_discontinuity(data, placebo="1997-12-02", balance="x", **arguments)
    exposed, unexposed = design.true_hazards(90)
    close_to(rows(fit, "exit_difference"), design.true_exit_difference(90, horizons))
    close_to(rows(fit, "hazard_difference"), exposed - unexposed)
    close_to(rows(fit, "hazard_ratio"), exposed / unexposed)
    for term in ("placebo_exit_difference", "placebo_hazard_difference", "survival_difference"):
        close_to(rows(fit, term)[-3:], 0)
    assert (fit.diagnostics["tests"].p_value > 0.005).all()
    # Those exposed since day 30 have lost their quickest already.
    naive = jd.policy_discontinuity(
        data.query("exposed_at not in [60, 90]"), cohort_width=61, bandwidth=None, **arguments
    )
    assert (
        rows(naive, "exit_difference").estimate
        < design.true_exit_difference(90, horizons) - 4 * rows(naive, "exit_difference").std_error
    ).all()
    within = jd.policy_discontinuity(data, comparison="before", cohort_width=31, bandwidth=30, **arguments)
    close_to(rows(within, "hazard_ratio"), exposed / unexposed)
    assert all(fit.plot(kind).has_data() for kind in fit.plots)


@pytest.mark.parametrize("whole_days", [True, False])
def test_an_offers_effect_is_recovered_where_the_naive_comparison_fails(whole_days):
    design, horizons = Offer(whole_days=whole_days), np.array([5, 10, 20])
    fit = jd.dynamic_iv(design.sample(100_000), t0=20, horizons=horizons, after=0, **OFFER)
    close_to(rows(fit, "effect"), design.true_effect(horizons))
    close_to(rows(fit, "hazard_effect"), design.true_hazard_effect())
    assert (
        rows(fit, "naive_effect").estimate < design.true_effect(horizons) - 5 * rows(fit, "naive_effect").std_error
    ).all()
    assert all(fit.plot(kind).has_data() for kind in fit.plots)


def test_censoring_that_depends_on_compliance_biases_as_the_paper_says():
    bias = [
        rows(
            jd.dynamic_iv(Offer(name).sample(200_000), t0=20, horizons=20, bandwidth=None, **OFFER), "effect"
        ).estimate[0]
        - Offer().true_effect(20)
        for name in ("compliance-1", "compliance-4")
    ]
    assert bias[0] < -0.02 < 0 < bias[1]


def offers(n=60_000, whole_days=True):
    """Offers on any of 120 days, accepted by those with a low x, for whom they double the hazard."""
    rng = np.random.default_rng(0)
    at, x = rng.choice([40] * 30 + list(range(41, 160)), n), rng.uniform(-1, 1, n)
    treated = rng.random(n) < 0.6 - 0.3 * x
    rates = 0.01 * np.exp(0.5 * x)[:, None] * np.column_stack([np.ones(n), 1 + treated])
    duration = jd.simulate.compliance.piecewise_durations(np.column_stack([0 * at, at]), rates, rng.exponential(size=n))
    duration = np.floor(duration) if whole_days else duration
    columns = {
        "offered_at": at,
        "exposed_at": at,
        "treated": treated,
        "x": x,
        "weight": rng.uniform(0.5, 2, n),
        "high": x > 0,
    }
    return pd.DataFrame(columns | {"time": np.minimum(duration, 200), "event": duration <= 200})


def test_conditional_and_discontinuity_effects():
    fit = jd.dynamic_iv(
        offers(200_000), t0=40, horizons=20, after=0, bandwidth=25, given={"x": [-0.5, 0.5]}, rd_bandwidth=40, **OFFER
    )
    rate = 0.01 * np.exp([-0.25, 0.25])
    close_to(rows(fit, "effect"), np.exp(-20 * rate) - np.exp(-40 * rate))
    close_to(rows(fit, "compliance"), [0.75, 0.45])
    for term, truth in (("hazard_effect", rate), ("rd_effect", rate), ("cohort_difference", 0)):
        close_to(rows(fit, term), truth)
    assert "no cohort effect" in set(fit.diagnostics["tests"].test)


@pytest.mark.parametrize(
    ("estimator", "whole_days", "arguments"),
    [
        (jd.dynamic_iv, True, {"weights": "weight", "rd_bandwidth": 40, **OFFER}),
        (jd.dynamic_iv, True, {"given": {"x": 0}, **OFFER}),
        (jd.policy_discontinuity, False, {"average_over": "high", **POLICY}),
        (jd.policy_discontinuity, True, {"comparison": "before", **POLICY}),
    ],
)
def test_analytic_errors_agree_with_the_bootstrap(estimator, whole_days, arguments):
    data = offers(20_000, whole_days)
    analytic, drawn = (
        estimator(data, t0=40, horizons=[10, 30], bandwidth=25, bootstrap=b, **arguments).tidy() for b in (None, 4000)
    )
    smoothed = analytic.term.str.contains("hazard|rd_|cohort_")
    assert_allclose(drawn.std_error[~smoothed], analytic.std_error[~smoothed], rtol=0.05)
    assert_allclose(drawn.std_error[smoothed], analytic.std_error[smoothed], rtol=0.10)


def test_strata_are_averaged_over_the_treated_survivors():
    data, arguments = offers(8000), {"t0": 40, "horizons": 20, "bandwidth": None, **POLICY}
    within = rows(jd.policy_discontinuity(data, by="high", **arguments), "exit_difference").estimate
    sizes = data.query("exposed_at == 40 and time >= 40").groupby("high").size()
    averaged = rows(jd.policy_discontinuity(data, average_over="high", **arguments), "exit_difference").estimate[0]
    assert averaged == pytest.approx(np.average(within, weights=sizes))


def test_the_anticipation_curve_has_its_own_cohorts_and_one_band():
    design, t0 = Reform(anticipation=-0.7, spacing=20), [100, 120, 140, 160]
    data, arguments = design.sample(300_000), {"horizons": 10, "bandwidth": 15, **POLICY}
    fit = jd.policy_discontinuity(data, t0=t0, bootstrap=500, **arguments)
    curve, truth = rows(fit, "hazard_difference"), [np.subtract(*design.true_hazards(t)) for t in t0]
    assert curve.start.tolist() == t0 and ((curve.band_low < truth) & (truth < curve.band_high)).all()
    assert np.median((curve.band_high - curve.estimate) / curve.std_error) == pytest.approx(
        stats.norm.ppf(1 - 0.05 / 8), abs=0.25
    )
    alone = rows(jd.policy_discontinuity(data, t0=140, after=0, **arguments), "hazard_difference")
    assert curve.estimate[2] == pytest.approx(alone.estimate[0])
    assert fit.plot().get_xlabel() == "Duration at exposure"


def test_fieller_ends_solve_their_equation():
    fit = jd.policy_discontinuity(offers(20_000), t0=40, after=0, bandwidth=25, ratio_interval="fieller", **POLICY)
    top, bottom, ratio = (rows(fit, f"hazard_{name}").iloc[0] for name in ("treated", "comparison", "ratio"))
    for end in (ratio.conf_low, ratio.conf_high):
        assert abs(top.estimate - end * bottom.estimate) == pytest.approx(
            1.959964 * np.hypot(top.std_error, end * bottom.std_error)
        )


def test_candidates_are_ranked_and_survivors_compared():
    data = offers(30_000)
    data.loc[data.exposed_at.between(41, 60), "x"] += 0.2
    data.loc[data.exposed_at.between(61, 80), "time"] += 8
    fit = jd.policy_discontinuity(
        data,
        t0=40,
        comparison=(81, 159),
        candidates=[(41, 60), (61, 80), (81, 159)],
        balance="x + weight",
        bandwidth=None,
        **POLICY,
    )
    table = fit.diagnostics["candidates"].set_index("low")
    assert (
        table["rank"][81] == 1
        and table.p_covariates[41] < 1e-6
        and table.p_survival[61] < 1e-6
        and table.p_hazards[61] < 1e-6
    )
    left = data[data.time >= 40]
    expected = two_sample_hotelling(
        left[left.exposed_at == 40][["x", "weight"]], left[left.exposed_at > 80][["x", "weight"]]
    )
    assert table.p_covariates[81] == pytest.approx(expected.pvalue)
    assert fit.diagnostics["balance"].treated[0] == pytest.approx(left[left.exposed_at == 40].x.mean())


@pytest.mark.parametrize("whole_days", [True, False])
def test_the_proportional_hazards_comparison(whole_days):
    data = Reform(effect=0.4, enrolment=0, frailty_variance=1e-4, spacing=60, whole_days=whole_days).sample(20_000)
    arguments = {"t0": 60, "bandwidth": None, "proportional": True, "covariates": "x", **POLICY}
    analytic, drawn = (
        rows(jd.policy_discontinuity(data, bootstrap=b, **arguments), "proportional_effect") for b in (None, 300)
    )
    close_to(analytic, 0.4)
    assert drawn.std_error[0] == pytest.approx(analytic.std_error[0], rel=0.12)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"horizons": 3, "comparison": (4, 5)}, "comparison cohort is observed untreated for only 2 after t0=3"),
        ({}, {"t0": 3.5}, "treated cohort is empty.* nearest before it is 3"),
        ({}, {"comparison": (20, 30)}, "comparison cohort is empty.* run from 3 to 9"),
        ({"treated": 0}, {}, "Compliance is zero"),
        ({"treated": np.nan}, {}, "'treated' is missing in 9 rows"),
        ({"time": 1}, {}, "treated cohort is empty at t0=3"),
    ],
)
def test_errors_say_what_would_work(small, change, arguments, message):
    with pytest.raises(jd.DataError, match=message):
        jd.dynamic_iv(small.assign(**change), **OFFER | {"t0": 3, "horizons": 1} | arguments)


def test_low_compliance_warns():
    data = offers(4000)
    with pytest.warns(jd.EstimationWarning, match="Compliance at t0=40 is only"):
        jd.dynamic_iv(data.assign(treated=data.index % 20 == 0), t0=40, bandwidth=None, **OFFER)


def test_checks_before_t0_hold_no_treated_time():
    data = jd.simulate.Reform(effect=1, enrolment=0).sample(300_000)
    arguments = {"time": "time", "event": "event", "exposed_at": "exposed_at", "t0": 90, "cohort_width": 28}
    fit = jd.policy_discontinuity(data, bandwidth=None, balance="x", placebo=40, horizons=[7], **arguments)
    checks = fit.tidy().query("term in ['survival_difference', 'placebo_exit_difference']")
    assert abs(checks.estimate / checks.std_error).max() < 3 and fit.diagnostics["tests"].p_value.min() > 0.01
    with pytest.raises(jd.DataError, match="placebo must lie before the reform"):
        jd.policy_discontinuity(data, placebo=-30, **arguments)
