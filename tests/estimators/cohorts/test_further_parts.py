"""Competing exits, samples from a stock, and the papers' further checks and terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdur as jd
from jaxdur.simulate import Episodes, Reform
from tests.support import at_weights, rows
from tests.twins import curves as twin

STOCK = Episodes("cohorts", effect=0.8, rival_rate=0.02, stock=14)
WEEKS = {"time": "time", "event": "event", "entry": "entry", "competing": 2, "t0": 10, "horizons": [4, 12]}
DAYS = {"time": "time", "event": "event", "t0": 182, "cohort_width": 28, "horizons": [20, 40], "bandwidth": None}
REFORM, OFFER = {"exposed_at": "exposed_at"}, {"offered_at": "exposed_at", "treated": "treated"}


@pytest.fixture(scope="module")
def offers():
    return Reform(take_up=0.7).sample(60_000).assign(high=lambda d: d.x > 1)


def test_incidence_in_a_stock_sample_matches_the_twin():
    data, arguments = STOCK.sample(3000), WEEKS | REFORM | {"bandwidth": None}
    drawn, fit = np.random.default_rng(0).poisson(1.0, len(data)) * 1.0, jd.policy_discontinuity(data, **arguments)
    replicate = at_weights("policy_discontinuity", data, drawn, **arguments)
    for side, exposure in (("treated", 10), ("comparison", 30)):
        own, place = (
            ((data.exposed_at == exposure) & (data.time >= 10)).to_numpy(),
            fit.tidy().term == f"incidence_{side}",
        )
        for ours, weights in ((fit.tidy().estimate, np.ones(len(data))), (replicate, drawn)):
            time, event, entry = data[["time", "event", "entry"]][own].to_numpy().T
            assert_allclose(ours[place], twin.incidence(time, event, [13, 21], weights[own], entry))
    assert_allclose(
        rows(fit, "exit_ratio").estimate, rows(fit, "exit_treated").estimate / rows(fit, "exit_comparison").estimate
    )


@pytest.mark.parametrize(("name", "columns"), [("policy_discontinuity", REFORM), ("dynamic_iv", OFFER)])
def test_the_truth_is_recovered_from_a_stock_with_competing_exits(name, columns):
    fit = getattr(jd, name)(STOCK.sample(80_000), bandwidth=4, **WEEKS, **columns)
    table = (
        fit.tidy().assign(truth=lambda own: STOCK.truth(own, name, fit.metadata["arguments"])).dropna(subset="truth")
    )
    assert len(table) == 4 and (abs(table.estimate - table.truth) < 3 * table.std_error).all()
    assert (table.truth > 10 * table.std_error).all()
    assert fit.diagnostics["tests"].query("test.str.contains('t0')").p_value.min() > 0.01


def test_a_stock_that_is_drawn_too_late_is_refused():
    with pytest.raises(jd.DataError, match="Nobody in the treated cohort is at risk at t0=10"):
        jd.policy_discontinuity(STOCK.sample(3000).query("entry >= 10"), **WEEKS, **REFORM)


def test_censoring_at_enrolment_leaves_the_effect_of_the_news():
    data = Reform(effect=1.5, anticipation=-0.5, spacing=50).sample(100_000)
    arguments = {"time": "time", "event": "event", "t0": 150, "comparison": [250, 350], **REFORM}
    fit = jd.policy_discontinuity(data, enrolled_at=182, bandwidth=40, **arguments)
    last = rows(fit, "hazard_ratio").iloc[-2]
    assert abs(last.estimate - np.exp(-0.5)) < 3 * last.std_error and rows(fit, "exit_ratio").horizon.max() <= 32
    with pytest.raises(jd.DataError, match="treated cohort is observed untreated for only 32"):
        jd.policy_discontinuity(data, enrolled_at=182, horizons=60, **arguments)


def test_hazards_before_t0_show_a_difference_where_there_is_one():
    data = Reform(spacing=91).sample(60_000)
    arguments = {"time": "time", "event": "event", "t0": 182, "bandwidth": 40, "hazards_before": True, **REFORM}
    alike = rows(jd.policy_discontinuity(data, **arguments), "hazard_difference_before")
    assert len(alike) == 20 and (abs(alike.estimate) < 3.5 * alike.std_error).all()
    fewer = data.assign(event=data.event * ~((data.exposed_at == 182) & data.time.between(60, 120)))
    unlike = rows(jd.policy_discontinuity(fewer, **arguments), "hazard_difference_before").set_index("time")
    assert unlike.estimate[91] < -10 * unlike.std_error[91]


def test_balance_is_tested_for_each_covariate_at_inflow_too(offers):
    tables = jd.policy_discontinuity(offers, balance="x", **DAYS, **REFORM).diagnostics
    cohorts = offers[offers.exposed_at.between(155, 182)], offers[offers.exposed_at > 182]
    for name, lasted in (("balance_at_inflow", 0), ("balance", 155)):
        expected = stats.ttest_ind(*(each.x[each.time >= lasted] for each in cohorts)).pvalue
        assert tables[name].p_value[0] == pytest.approx(expected)
    assert "covariates at inflow" in set(tables["tests"].test)


def test_given_is_a_weighting_by_closeness(offers):
    near = offers.assign(w=np.maximum(1 - (offers.x - 1) ** 2, 0))
    conditional = jd.policy_discontinuity(offers, given={"x": 1}, given_bandwidth=1, **DAYS, **REFORM).tidy()
    weighted = jd.policy_discontinuity(near, weights="w", **DAYS, **REFORM).tidy()
    for term in ("exit_difference", "exit_ratio"):
        ours, expected = (each.loc[each.term == term, ["estimate", "std_error"]] for each in (conditional, weighted))
        assert_allclose(ours, expected)


def test_the_offer_gets_the_reforms_placebos_candidates_and_averages(offers):
    more = DAYS | {"placebo": 60, "candidates": ["230:260", "300:365"], "average_over": "high"}
    reform, offer = jd.policy_discontinuity(offers, **more, **REFORM), jd.dynamic_iv(offers, **more, **OFFER)
    for column in ("estimate", "std_error"):
        assert_allclose(*(rows(fit, "placebo_exit_difference")[column] for fit in (reform, offer)))
    assert offer.diagnostics["candidates"].equals(reform.diagnostics["candidates"])
    compliance = rows(offer, "compliance").estimate[0]
    assert_allclose(rows(offer, "effect").estimate, rows(reform, "exit_difference").estimate / compliance)
    strata = jd.dynamic_iv(offers, by="high", **DAYS, **OFFER)
    compliers = strata.diagnostics["cohorts"].treated_survivors * rows(strata, "compliance").estimate
    each = rows(strata, "naive_effect").estimate.to_numpy().reshape(2, 2)
    assert_allclose(rows(offer, "naive_effect").estimate, np.average(each, axis=0, weights=compliers))


def test_refusers_survival_is_compared_where_their_type_is_known(offers):
    def p_value(data):
        return (
            jd.dynamic_iv(data, **DAYS, **OFFER)
            .diagnostics["tests"]
            .set_index("test")
            .p_value.get("refusers' survival to t0")
        )

    assert p_value(offers) < 1e-4 and p_value(offers.assign(treated=offers.index % 2)) > 0.01
    assert p_value(offers.assign(treated=offers.treated * (offers.time >= 182))) is None


def test_what_average_over_leaves_pooled_says_so():
    rng, n = np.random.default_rng(0), 20_000
    exposure = rng.choice([5, 10], n)
    region = rng.random(n) < np.where(exposure == 5, 0.7, 0.3)
    data = pd.DataFrame({"exposure": exposure, "region": 1 * region, "time": rng.exponential(20 - 12 * region)})
    arguments = {"time": "time", "exposed_at": "exposure", "t0": 5, "bandwidth": None, "average_over": "region"}
    data["event"], arguments["event"] = 1, "event"
    with pytest.warns(jd.EstimationWarning, match=r"Add C\(region\) to covariates"):
        pooled = jd.policy_discontinuity(data, proportional=True, **arguments)
    assert rows(pooled, "proportional_effect").conf_low[0] > 0
    assert "checks before t0 pool the strata" in " ".join(pooled.diagnostics["notes"])
    cured = jd.policy_discontinuity(data, proportional=True, covariates="C(region)", **arguments)
    effect = rows(cured, "proportional_effect")
    assert effect.conf_low[0] < 0 < effect.conf_high[0] and not cured.diagnostics["warnings"]


@pytest.fixture(scope="module")
def frail():
    rng, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame(
        {"exposure": rng.choice([5, 10], n), "time": rng.exponential(8 / rng.gamma(1, 1, n)), "event": 1}
    )
    return data.assign(age=rng.uniform(20, 60, n), accepts=rng.random(n) < 0.98)


FRAIL = {"time": "time", "event": "event", "t0": 5, "horizons": [0.1, 3], "bandwidth": None}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"proportional": True}, "Weibull model of proportional_effect does not fit"),
        ({"comparison": "before", "balance": "age"}, "balance is not used"),
        ({"given": {"age": 40}}, "tests before t0 are of whole cohorts"),
    ],
)
def test_a_part_that_does_not_follow_the_other_options_says_so(frail, more, message):
    def said(**more):
        diagnostics = jd.policy_discontinuity(frail, exposed_at="exposure", **FRAIL, **more).diagnostics
        return " ".join(diagnostics["warnings"] + diagnostics.get("notes", []))

    assert message in said(**more) and message not in said()


def test_selection_bias_is_not_tested_on_a_handful_of_exits(frail):
    diagnostics = jd.dynamic_iv(frail, offered_at="exposure", treated="accepts", **FRAIL).diagnostics
    assert diagnostics["tests"].query("test == 'no selection bias'").horizon.tolist() == [3]
    assert "no test of selection bias" in " ".join(diagnostics["notes"])


def test_a_candidate_that_enters_too_late_is_named(frail):
    data = frail.assign(exposure=frail.exposure + 5 * (frail.age > 55))
    data = data.assign(entry=6 * (data.exposure == 15)).query("entry < time")
    with pytest.raises(jd.DataError, match="Nobody in the range from 12 to 20 in candidates"):
        jd.policy_discontinuity(data, exposed_at="exposure", entry="entry", candidates=[(12, 20)], **FRAIL)


def test_a_placebo_that_the_stock_cannot_show_is_blamed():
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"exposed": rng.choice([10, 14, 20], n), "time": 13 + rng.exponential(10, n), "event": 1})
    model = {"time": "time", "event": "event", "entry": "entry", "exposed_at": "exposed", "t0": 10, "horizons": 3}
    data["entry"] = np.where(data.exposed == 20, 12, 0)
    jd.policy_discontinuity(data, **model, bandwidth=None)
    with pytest.raises(jd.DataError, match=r"Nobody in the comparison .* only the placebo that is 4 earlier"):
        jd.policy_discontinuity(data, **model, bandwidth=None, placebo=4)


def test_a_thin_stratum_is_named_where_it_leaves_estimates_out():
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"offer": rng.choice([10, 90], n), "time": rng.exponential(30, n), "event": 1, "town": "large"})
    data["accepts"] = (rng.random(n) < 0.5) & (data.offer == 10)
    small = {"offer": [10, 10, 90, 90], "time": [12, 80, 15, 80], "event": [0, 0, 1, 0], "accepts": [1, 0, 0, 0]}
    towns = [pd.DataFrame(small).assign(town=name) for name in ("small", "tiny")]
    data = pd.concat([data.astype({"accepts": int}), *towns], ignore_index=True)
    model = {"time": "time", "event": "event", "offered_at": "offer", "treated": "accepts", "t0": 10, "horizons": 20}
    fit = jd.dynamic_iv(data, **model, average_over="town", bandwidth="local")
    (warning,) = (each for each in fit.diagnostics["warnings"] if "No hazards" in each)
    assert "treated cohort with town = small: There are no exits" in warning
    assert fit.tidy().query("term == 'naive_effect'").estimate.isna().all()
    assert any("naive_effect and selection_bias are missing" in each for each in fit.diagnostics["notes"])
