from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

import jaxdur as jd
from jaxdur.core.ranks import scores as ranks
from jaxdur.data.spells import Spells
from jaxdur.engine.problem import People
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.treatments import Treatment
from jaxdur.estimators.ranks.compute import Equations
from jaxdur.estimators.ranks.efficient.laguerre import Series
from jaxdur.estimators.ranks.inversion import ScoreCurve, inversion, principal_root
from jaxdur.estimators.ranks.prepare import rank_data
from jaxdur.estimators.ranks.settings import IvRank
from jaxdur.estimators.ranks.trial import Trial
from tests.support import at_weights
from tests.twins import ranks as twin

ARMS = {"assigned": "assigned", "treated": "treated"}
WEEKLY = {"cuts": range(1, 26), "grouped": 1}
SIMULATED = {"time": "time", "event": "event", "covariates": "x", **ARMS}


def arm(bonus, name, estimator, **more):
    data, model = bonus
    return estimator(data, where=f"arm in ['control', '{name}']", censor_at=26, **ARMS, **model | more)


@pytest.mark.parametrize(
    ("first_stage", "until", "claimant", "employer"),
    [
        ({}, None, (0.1446, 0.145), (0.1011, 0.102)),
        ({}, 11, (0.2205, 0.209), (0.1582, 0.150)),
    ],
)
def test_two_stage_rank_reproduces_table_4_5(bonus, first_stage, until, claimant, employer):
    for name, (paper, prototype) in (("claimant", claimant), ("employer", employer)):
        effect = arm(bonus, name, jd.two_stage_rank, treated_until=until, **first_stage).tidy().estimate[0]
        assert effect == pytest.approx(paper, abs=0.015) and effect == pytest.approx(prototype, abs=0.003)


@pytest.mark.parametrize(("until", "claimant", "employer"), [(None, 0.1312, 0.0926), (11, 0.2140, 0.1517)])
def test_two_stage_rank_reproduces_table_4_5_with_weekly_pieces(bonus, until, claimant, employer):
    for name, paper in (("claimant", claimant), ("employer", employer)):
        effect = arm(bonus, name, jd.two_stage_rank, treated_until=until, **WEEKLY).tidy().estimate[0]
        assert effect == pytest.approx(paper, abs=0.015)


@pytest.mark.parametrize(
    ("name", "cuts", "paper", "tolerance"),
    [
        ("claimant", None, [0.1446, -0.5718, 0.3528, -0.6636, 0.1135, -0.5841], 0.015),
        ("employer", None, [0.1011, -0.5219, 0.3188, -0.6264, 0.0464, -0.6263], 0.015),
        ("claimant", [2, 4, 6, 10, 25], [0.1024, -0.3424, 0.2146, -0.3770, 0.0663, -0.3558], 0.05),
        ("employer", [2, 4, 6, 10, 25], [0.0721, -0.3379, 0.2036, -0.3792, 0.0295, -0.4010], 0.05),
    ],
)
def test_iv_rank_reproduces_tables_2_and_5(bonus, name, cuts, paper, tolerance):
    fit = arm(bonus, name, jd.iv_rank, cuts=cuts)
    assert fit.tidy().estimate[0] == pytest.approx(paper[0], abs=0.015)
    assert_allclose(fit.tidy().estimate[1:6], paper[1:], atol=tolerance, rtol=0)
    assert fit.diagnostics["converged"]


def test_without_covariates_it_matches_rpsftm(bonus, shared):
    columns = {"time": "years", "event": "progressed", "assigned": "assigned", "treated_at": "treated_at"}
    switching = jd.iv_rank(shared("switching.csv"), censor_at="censor_at", **columns)
    claimants = arm(bonus, "claimant", jd.iv_rank, covariates=None)
    for fit, effect, interval in ((switching, -0.1813, (-0.350, 0.010)), (claimants, 0.178, (0.060, 0.287))):
        assert fit.tidy().estimate[0] == pytest.approx(effect, abs=0.003)
        assert_allclose(fit.tidy().loc[0, ["conf_low", "conf_high"]].astype(float), interval, atol=0.015, rtol=0)
        assert fit.diagnostics["exits_recensored"] > 0
    assert claimants.diagnostics["take_up_assigned"] == pytest.approx(0.84, abs=0.005)
    assert [claimants.plot(kind).has_data() for kind in claimants.plots] == [True] * 4
    with pytest.raises(jd.DataError, match=r"treated control .* Use iv_rank"):
        jd.two_stage_rank(shared("switching.csv"), censor_at="censor_at", **columns)


def switching_trial(seed, whole):
    rng, n = np.random.default_rng(seed), 100
    duration, limit, start = (
        rng.exponential(10, n),
        rng.integers(8, 25, n),
        rng.exponential(9, n) * (rng.random(n) < 0.7),
    )
    x = rng.normal(size=(n, 2))
    if whole:
        duration, start, x = np.ceil(duration), np.floor(start), np.sign(x)
    time = np.minimum(duration, limit)
    columns = {"time": time, "event": 1 * (duration <= limit), "assigned": rng.integers(0, 2, n), "censor_at": limit}
    return pd.DataFrame(columns | {"treated_at": np.where(start < time, start, np.nan)}), x, rng.uniform(0.1, 3, n)


def equations_of(data, x, weights):
    spells, people = Spells(data.time.to_numpy(), data.event.to_numpy() == 1), People(weights, np.ones(len(x)))
    study = Study(None, spells, people, IvRank(time="time", treated_until=12), [])
    treatment = Treatment("", data.treated_at.fillna(np.inf).to_numpy()[None], np.full((1, len(x)), np.inf))
    trial = Trial(
        study, spells.time, spells.time, data.assigned.to_numpy(float), treatment, data.censor_at.to_numpy(float)
    )
    prepared = rank_data(trial, x, np.array([3.0, 9]), np.array([5.0]))
    return Equations(prepared, prepared.weighting())


@jax.jit
def sorted_score(paths, weighting, parameters, weights):
    spells = ranks.transform(paths, parameters)
    return ranks.score(
        paths, weighting, spells, ranks.exact_ranking(spells.log_duration, spells.exited, weights), weights
    )


@given(st.integers(0, 99), st.booleans(), st.lists(st.sampled_from([0, 0.37, -0.51, 0.93]), min_size=6, max_size=6))
def test_the_score_matches_the_twin_with_ties_switching_and_recensoring(seed, whole, values):
    (data, x, weights), parameters = switching_trial(seed, whole), np.array(values, float)
    expected = twin.score(data, x, *np.split(parameters, 3), cuts=[3, 9], effect_cuts=[5], until=12, weight=weights)
    equations = equations_of(data, x, weights)
    assert_allclose(equations.score(parameters), expected, atol=1e-9)
    with jax.enable_x64(True):
        ours = sorted_score(equations.data.paths, equations.weighting, parameters, equations.data.weights)
    assert_allclose(ours, expected, atol=1e-9)


def test_the_binned_log_rank_score_is_observed_less_expected_exits():
    rng = np.random.default_rng(0)
    logs, exited, assigned, weights = (
        rng.normal(size=300),
        rng.random(300) < 0.7,
        rng.integers(0, 2, 300),
        rng.random(300),
    )
    slot = np.clip((logs + 2) * 4, 0, 15).astype(int)
    at_risk = ((slot > slot[:, None]) + 0.5 * (slot == slot[:, None])) * weights
    expected = weights * exited @ (assigned - at_risk @ assigned / at_risk.sum(axis=1))
    with jax.enable_x64(True):
        spells = ranks.Transformed(jax.numpy.asarray(logs), exited, None, None, None)
        score = ranks.binned_log_rank(ranks.Paths(None, assigned, *[None] * 8), spells, weights, ranks.Bins(-2, 2, 16))
    assert_allclose(score, expected)


@pytest.mark.parametrize("efficient", [False, True])
def test_contributions_are_the_scores_derivatives(efficient):
    equations, parameters = equations_of(*switching_trial(0, False)), np.array([0.3, -0.2, 0.1, 0.4, 0.2, -0.3])
    if efficient:
        shapes = np.random.default_rng(0).normal(size=(2, 2, 2, 9))
        equations = replace(
            equations, weighting=equations.weighting._replace(log_grid=np.linspace(-3, 2, 9), shapes=shapes)
        )
    for cell in (0, 17, 60):
        nudged = replace(equations.data, weights=equations.data.weights + 1e-6 * (np.arange(128) == cell))
        change = (replace(equations, data=nudged).score(parameters) - equations.score(parameters)) / 1e-6
        assert_allclose(equations.contributions(parameters)[:, cell], change, atol=1e-5)


@pytest.mark.parametrize("effect", [0.4, -0.4])
def test_two_stage_rank_recovers_what_mph_misses(effect):
    data = jd.simulate.BonusExperiment(effect).sample(40_000, seed=1)
    model = {"treated_until": 11, "cuts": [4, 11, 24], **SIMULATED}
    analytic, drawn = (
        jd.two_stage_rank(data, mass_points=2, restarts=1, bootstrap=b, **model).tidy() for b in (None, 200)
    )
    assert abs(analytic.estimate[0] - effect) < 3 * analytic.std_error[0] < abs(effect)
    assert drawn.std_error[0] == pytest.approx(analytic.std_error[0], rel=0.15)
    del model["assigned"]
    assert jd.mph(data, **model).tidy().estimate[0] < effect - 0.3


def selective_trial(effect, n, baseline=(0, 0), seed=2):
    """Log-normal transformed durations, take-up that depends on them in both arms, and a baseline that changes at 6."""
    rng = np.random.default_rng(seed)
    assigned, x, noise = rng.integers(0, 2, n), rng.normal(size=n), rng.normal(size=n)
    treated = noise + rng.normal(size=n) + 3 * assigned > 2
    rates = np.exp(0.6 * x[:, None] + np.array(baseline) + np.outer(treated, np.broadcast_to(effect, 2)))
    duration = jd.simulate.compliance.piecewise_durations(np.array([0, 6.0]), rates, np.exp(2 + 0.7 * noise))
    return pd.DataFrame(
        {"time": np.minimum(duration, 30), "event": duration <= 30, "assigned": assigned, "treated": treated, "x": x}
    )


@pytest.mark.parametrize("effect", [0.4, -0.4])
def test_iv_rank_recovers_what_mph_misses_and_the_one_step_is_more_precise(effect):
    data, errors = selective_trial(effect, 16_000), []
    for efficient in (False, True):
        analytic, drawn = (jd.iv_rank(data, efficient=efficient, bootstrap=b, **SIMULATED).tidy() for b in (None, 500))
        assert (abs(analytic.estimate - [effect, 0.6]) < 3 * analytic.std_error).all()
        assert_allclose(drawn.std_error, analytic.std_error, rtol=0.1)
        errors.append(analytic.std_error)
    assert (errors[1] < errors[0]).all()
    assert jd.mph(data, time="time", event="event", covariates="x", treated="treated").tidy().estimate[0] < effect - 0.2


def frail_trial(n):
    """Gamma frailty and no censoring give U a tail that no Laguerre series follows."""
    rng = np.random.default_rng(0)
    assigned, x, frailty = rng.integers(0, 2, n), rng.normal(size=n), rng.exponential(size=n)
    treated = assigned * (x + np.log(frailty) + rng.normal(size=n) > -0.7)
    time = rng.exponential(8 / frailty) * np.exp(-0.6 * x - 0.3 * treated)
    return pd.DataFrame({"time": time, "event": 1, "assigned": assigned, "treated": treated, "x": x})


@pytest.mark.parametrize(
    ("data", "more"), [(frail_trial(8000), {}), (jd.simulate.BonusExperiment().sample(8000), {"treated_until": 11})]
)
def test_the_one_step_gains_also_where_the_series_swings(data, more):
    fit = jd.iv_rank(data, efficient=True, **SIMULATED, **more)
    ratios = fit.tidy().std_error / fit.diagnostics["first_stage"].std_error
    assert ratios[0] < 0.9 and ratios[1] < 1


@pytest.mark.parametrize(("baseline", "expected"), [((0, 0), False), ((1.5, 0), True)])
def test_stages_that_disagree_show_a_baseline_that_was_left_out(baseline, expected, recwarn):
    jd.iv_rank(selective_trial(0.4, 4000, baseline), efficient=True, degree=2, **SIMULATED)
    assert any("the model does not fit" in str(warning.message) for warning in recwarn) == expected


def test_a_one_step_that_loses_precision_says_so(monkeypatch):
    monkeypatch.setattr(Series, "log_hazard_slope", lambda self, u: 5 * np.sin(9 * np.log(u)) / u)
    with pytest.warns(jd.EstimationWarning, match="times the first stage's standard error"):
        jd.iv_rank(selective_trial(0.4, 3000), efficient=True, degree=1, **SIMULATED)


@pytest.mark.parametrize("efficient", [False, True])
def test_gaft_with_a_piecewise_effect_is_centred_under_selective_take_up(efficient):
    data, model = selective_trial([0.5, -0.2], 16_000, (0.4, 0)), {"cuts": [6], "effect_cuts": [6], **SIMULATED}
    analytic, drawn = (jd.iv_rank(data, efficient=efficient, bootstrap=b, **model).tidy() for b in (None, 200))
    assert analytic.term.tolist() == ["effect", "effect", "x", "baseline(0, 6]"] and analytic.start[:2].tolist() == [
        0,
        6,
    ]
    assert (abs(analytic.estimate - [0.5, -0.2, 0.6, 0.4]) < 3 * analytic.std_error).all()
    assert_allclose(drawn.std_error, analytic.std_error, rtol=0.15)


@pytest.mark.parametrize(("estimator", "more"), [(jd.iv_rank, {}), (jd.two_stage_rank, WEEKLY)])
def test_fast_replicates_stay_within_a_tenth_of_an_error_of_exact_refits(bonus, estimator, more):
    fast, exact = (arm(bonus, "claimant", estimator, bootstrap=64, exact=exact, **more) for exact in (False, True))
    distance = np.sqrt(np.mean((fast.replicates - exact.replicates) ** 2, axis=0)) / exact.tidy().std_error
    assert 0 < distance.max() < 0.1


@pytest.mark.parametrize(("name", "more"), [("iv_rank", {}), ("two_stage_rank", {"cuts": [4, 11]})])
def test_an_exact_replicate_is_the_fit_at_its_weights(name, more):
    data = jd.simulate.BonusExperiment().sample(3000).assign(w=np.random.default_rng(0).poisson(1, 3000) * 1.0)
    refit = getattr(jd, name)(data, weights="w", **SIMULATED, **more).tidy()
    replicate = at_weights(name, data, data.w.to_numpy(), exact=True, **SIMULATED, **more)
    assert (abs(replicate - refit.estimate) < 0.02 * refit.std_error).all()


def test_rank_regression_needs_no_censoring_times_and_ignores_units():
    data = selective_trial(0, 3000).assign(dropout=np.random.default_rng(0).exponential(20, 3000))
    data = data.assign(event=data.event & (data.time < data.dropout), time=data[["time", "dropout"]].min(axis=1))
    plain, scaled = (
        jd.iv_rank(data, time="time", event="event", covariates=f"{x} + assigned").tidy()
        for x in ("x", "I(1000 * x + 5)")
    )
    assert abs(plain.estimate[0] - 0.6) < 3 * plain.std_error[0]
    assert_allclose(scaled.estimate * [1000, 1], plain.estimate, atol=1e-6)
    with pytest.raises(jd.DataError, match="Pass it as censor_at"):
        jd.iv_rank(data, **SIMULATED)


def test_quantile_effects_follow_equation_3():
    data = selective_trial(0.5, 20_000, (0.4, 0))
    fit = jd.iv_rank(data, cuts=[6], profile={"x": 0}, **SIMULATED)
    (effect, _, early), table = fit.tidy().estimate, fit.diagnostics["quantile_effects"].set_index("survival")
    assert table.untreated[0.5] == pytest.approx(np.exp(2 - 0.4), rel=0.05)
    assert_allclose(table.effect, np.exp(-effect + early * (1 * (table.untreated <= 6) - (table.treated <= 6))))


def test_the_laguerre_series_is_a_density_with_the_stated_hazard():
    series, u = Series(0.7, np.array([1, 0.3, 0.2, -0.05])), np.array([0.0, 0.8, 3.0])
    tails = [integrate.quad(lambda s: np.exp(series.log_density(np.array([s]))[0]), low, np.inf)[0] for low in u]
    assert_allclose(np.exp(series.log_survival(u)), tails)
    assert tails[0] == pytest.approx(1)
    ahead, behind = (series.log_density(u + h) - series.log_survival(u + h) for h in (1e-6, -1e-6))
    assert_allclose(series.log_hazard_slope(u), (ahead - behind) / 2e-6, rtol=1e-5)


def test_a_weak_instrument_gives_a_warning_and_an_unbounded_interval():
    data = selective_trial(0, 600).assign(treated=np.arange(600) % 100 == 0, event=True)
    fit = jd.iv_rank(data, bootstrap=None, **SIMULATED | {"covariates": None})
    warnings = " ".join(fit.diagnostics["warnings"])
    assert "instrument is weak" in warnings and "unbounded" in warnings
    assert np.isinf(fit.tidy().loc[0, ["conf_low", "conf_high"]].astype(float)).any()


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
@pytest.mark.parametrize("bootstrap", [None, 10])
def test_no_root_is_reported_as_that(estimator, bootstrap):
    data = selective_trial(0, 600).assign(event=True)
    data = data.assign(time=data.time * np.where(data.assigned, 0.1, 1), treated=data.assigned * (data.index % 20 == 0))
    with pytest.warns(jd.EstimationWarning, match="no root"):
        fit = estimator(data, bootstrap=bootstrap, **SIMULATED | {"covariates": None})
    assert np.isnan(fit.tidy().estimate[0]) and fit.diagnostics["roots"] == 0 and not fit.diagnostics["converged"]


def test_several_roots_and_a_split_confidence_set_are_reported():
    study = Study(None, None, None, IvRank(time="time"), [])
    curve = ScoreCurve(lambda effect: 8 * (effect - 0.2) * (effect - 3), 100)
    assert principal_root(curve, study) == pytest.approx(0.2, abs=1e-5)
    _, facts, tables = inversion(curve, study, 0.2, 0.05, lambda effect: True)
    assert facts["roots"] == 2 and "several roots: 0.2, 3" in study.warnings[0]
    assert len(tables["confidence_set"]) == 2


def test_a_large_effect_widens_the_bracket():
    data = selective_trial(0, 2000).assign(event=True)
    data["time"] *= np.exp(-5.0 * data.treated)
    assert jd.iv_rank(data, **SIMULATED | {"covariates": None}).tidy().estimate[0] == pytest.approx(5, abs=0.3)


def test_the_simulated_design_resembles_the_papers():
    data = jd.simulate.BonusExperiment(effect=0).sample(100_000)
    assert data.treated[data.assigned == 1].mean() == pytest.approx(0.65, abs=0.01)
    assert_allclose([data.time.mean(), data.time.std(), 1 - data.event.mean()], [16.9, 10.4, 0.48], rtol=0.015)
