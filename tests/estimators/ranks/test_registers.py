"""The rank estimators on grouped durations, and where recensoring or the first stage can mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.estimators.common.opening import open_study
from jaxdur.estimators.ranks import compute, inversion, iv_rank, second_stage
from jaxdur.estimators.ranks.prepare import rank_data
from jaxdur.estimators.ranks.trial import read_trial
from jaxdur.simulate import BonusExperiment, ClaimantTrial
from tests.support import rows
from tests.twins import ranks as twin
from tests.validation.recording import recorded
from tests.validation.register import CUTS, Register, population
from tests.validation.suite import SUITE

TRIAL = {"time": "time", "event": "event", "assigned": "assigned", "treated": "treated"}
GAFT = {"cuts": [2, 4, 6, 10, 25], "effect_cuts": [11], "censor_at": 26, "assigned": "assigned", "treated": "treated"}


def effect(fit):
    return rows(fit, "effect").iloc[0]


@pytest.mark.parametrize("bootstrap", [None, 300])
def test_months_give_the_answer_of_days(bootstrap):
    days, months = (
        effect(jd.iv_rank(ClaimantTrial(unit).sample(20_000), grouped=1, bootstrap=bootstrap, **TRIAL))
        for unit in ("days", "months")
    )
    assert abs(months.estimate - days.estimate) < 0.5 * days.std_error
    assert months.std_error == pytest.approx(days.std_error, rel=0.15)
    assert months.conf_high - months.conf_low == pytest.approx(3.92 * days.std_error, rel=0.15)


def test_the_grouped_score_is_the_average_over_positions_in_the_interval():
    data = ClaimantTrial("months").sample(200).assign(censor_at=7.0)
    data = data.assign(treated_at=np.where(data.treated, 0, np.nan), x=np.log(data.wage))
    study = open_study(data, ESTIMATORS["iv_rank"].check(TRIAL | {"grouped": 1}))[0]
    prepared = rank_data(read_trial(study), data[["x"]].to_numpy(), np.empty(0), np.empty(0))
    many = data.loc[data.index.repeat(np.where(data.event, 80, 1))]
    many["time"] = many.time - many.event * (many.groupby(level=0).cumcount() + 0.5) / 80
    # Exits thin out within a month at the rate of those in the same arm and state, with exits at its middle.
    lived = (data.time - data.event / 2).to_numpy()
    rates = [
        ((data.time == row.time) & data.event)[alike].sum() / (lived[alike] - row.time + 1).clip(0, 1).sum()
        for row in data.itertuples()
        for alike in [((data.assigned == row.assigned) & (data.treated == row.treated)).to_numpy()]
    ]
    density = np.exp(-np.minimum(rates, 2)[many.index] * many.time)
    weight = (density / density.groupby(level=0).transform("sum")).to_numpy()
    expected = twin.score(many, many[["x"]].to_numpy(), [0.3], [0.2], weight=weight)
    assert_allclose(compute.Equations(prepared, prepared.weighting()).score(np.array([0.3, 0.2])), expected, atol=0.03)


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
def test_whole_months_are_noticed(estimator):
    data = ClaimantTrial("months", frailty_variance=0).sample(3000)
    with pytest.warns(jd.EstimationWarning, match="as with grouped=1"):
        unsaid = estimator(data, **TRIAL)
    pd.testing.assert_frame_equal(unsaid.tidy(), estimator(data, grouped=1, **TRIAL).tidy())
    with pytest.warns(jd.EstimationWarning, match="after adding that to the durations"):
        estimator(data.assign(time=data.time - data.event), **TRIAL)


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
def test_intervals_wide_enough_to_shrink_the_effect_warn(estimator):
    random = np.random.default_rng(0)
    arm = random.integers(0, 2, 20_000)
    days = random.exponential(130 * np.exp(-0.4 * arm))

    def fit(width):
        data = {"time": np.ceil(np.minimum(days, 360) / width), "event": days <= 360, "assigned": arm, "treated": arm}
        return effect(estimator(pd.DataFrame(data), grouped=1, **TRIAL))

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*end in one interval")
        fine = fit(15)
    with pytest.warns(jd.EstimationWarning, match=r"60% end in one interval.*roughly 8\.9%"):
        wide = fit(90)
    assert abs(fine.estimate - 0.4) < 3 * fine.std_error
    assert 0.02 < 1 - wide.estimate / fine.estimate < 0.089


@pytest.fixture(scope="module")
def pennsylvania(shared):
    data = pd.read_csv(shared("pennsylvania.dat"), sep=r"\s+").query("tg in (0, 2)")
    return data.assign(
        time=data.inuidur1.clip(upper=24), event=data.inuidur1 <= 24, assigned=data.tg == 2, treated=data.tg == 2
    )


def test_pennsylvania(pennsylvania):
    row = effect(jd.iv_rank(pennsylvania, grouped=1, **TRIAL))
    assert row.estimate == pytest.approx(0.102, abs=0.015) and row.std_error == pytest.approx(0.038, rel=0.1)


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
def test_pennsylvanias_replicates_are_near_exact_refits(pennsylvania, estimator):
    model = {"covariates": "female + black + agelt35 + agegt54", "grouped": 1, "bootstrap": 48, **TRIAL}
    fast, exact = (estimator(pennsylvania, exact=exact, **model) for exact in (False, True))
    assert 0 < (abs(fast.replicates - exact.replicates).max(axis=0) / exact.tidy().std_error).max() < 0.1


@pytest.mark.parametrize("more", [{"effect_cuts": [8]}, {"effect_cuts": [8], "efficient": True, "degree": 1}])
def test_identical_arms_have_no_effect(more):
    arm = BonusExperiment().sample(1500)
    data = pd.concat([arm.assign(assigned=k, treated=k) for k in (0, 1)])
    assert_allclose(rows(jd.iv_rank(data, covariates="x", **TRIAL, **more), "effect").estimate, 0, atol=0.005)


def test_the_time_varying_gaft_model_of_tables_2_and_3(bonus):
    data, model = bonus
    fit = jd.iv_rank(data, where="arm != 'employer'", grouped=1, profile={"black": 1}, **GAFT, **model)
    effects, quantiles = rows(fit, "effect"), fit.diagnostics["quantile_effects"].set_index("survival")
    assert (abs(effects.estimate - [0.1433, 0.0063]) < [0.0907, 0.0886]).all()
    assert quantiles.untreated[0.4] == pytest.approx(35.1, rel=0.1)


def test_recensoring_can_be_left_out():
    data = ClaimantTrial("days", -0.4, follow_up=700).sample(8000)
    with pytest.raises(jd.DataError, match=r"equals the durations.*recensor=False"):
        jd.iv_rank(data, censor_at="time", **TRIAL)
    with pytest.warns(jd.EstimationWarning, match="Without recensoring"):
        fit = jd.iv_rank(data, recensor=False, **TRIAL)
    assert fit.diagnostics["exits_recensored"] == 0 and abs(effect(fit).estimate + 0.4) < 3 * effect(fit).std_error


def test_quantile_effects_honour_counts_and_have_the_bootstraps_intervals():
    data = BonusExperiment().sample(1200).assign(k=lambda d: 1 + 4 * (d.x > 0))
    counted, repeated = (
        jd.iv_rank(frame, covariates="x", counts=k, **TRIAL).diagnostics["quantile_effects"]
        for frame, k in ((data, "k"), (data.loc[data.index.repeat(data.k)], None))
    )
    pd.testing.assert_frame_equal(counted, repeated, rtol=1e-6)

    def treated_quantile(seed):
        fit = jd.iv_rank(BonusExperiment().sample(800, seed), **TRIAL)
        return fit.diagnostics["quantile_effects"].set_index("survival").loc[0.7]

    table = pd.DataFrame(map(treated_quantile, range(40)))
    assert (table.treated_high - table.treated_low).mean() == pytest.approx(3.92 * table.treated.std(), rel=0.25)


@pytest.mark.parametrize("variance", [0, 1.5])
def test_frailty_among_the_controls_gives_a_warning_with_the_cure(variance):
    fit = jd.two_stage_rank(
        ClaimantTrial(frailty_variance=variance).sample(6000), covariates="log(wage)", grouped=1, **TRIAL
    )
    assert any("mass_points=2" in warning for warning in fit.diagnostics["warnings"]) == bool(variance)


def test_pieces_without_exits_are_merged_on_request():
    data, model = ClaimantTrial().sample(2000).query("not 4 < time <= 6"), {"grouped": 1, **TRIAL}
    with pytest.raises(jd.DataError, match="merge_empty=True"):
        jd.two_stage_rank(data, cuts=[4, 6, 10], **model)
    merged = jd.two_stage_rank(data, cuts=[4, 6, 10], merge_empty=True, **model)
    pd.testing.assert_frame_equal(merged.tidy(), jd.two_stage_rank(data, cuts=[6, 10], **model).tidy())


@pytest.mark.parametrize(
    ("name", "more"), [("iv_rank", {}), ("iv_rank", {"covariates": "x"}), ("two_stage_rank", {"covariates": "x"})]
)
def test_a_large_samples_binned_search_agrees_with_the_sorted_one(name, more, monkeypatch):
    data = BonusExperiment().sample(30_000)
    exact = effect(getattr(jd, name)(data, **TRIAL, **more))
    for module in (compute, inversion, iv_rank, second_stage):
        monkeypatch.setattr(module, "MANY_POINTS", 1000)
    binned, columns = (
        effect(getattr(jd, name)(data, **TRIAL, **more)),
        ["estimate", "std_error", "conf_low", "conf_high"],
    )
    assert 0 < abs(binned[columns] - exact[columns]).max() < 0.05 * exact.std_error


def test_an_uncertain_first_stage_does_not_let_distant_effects_pass():
    """Two mass points from a few thousand controls, whose errors are large beside a heavily recensored score."""
    register = Register(design="trial", effect=1.3, delayed=True, frailty="two types", baseline="pieces")
    data = recorded(register, population(register, 4000, 1))
    arguments = {
        "time": "time",
        "event": "event",
        "assigned": "assigned",
        "treated_at": "treated_at",
        "covariates": "x",
    }
    fit = jd.two_stage_rank(data, cuts=CUTS, mass_points=2, grouped=1, **arguments)
    table = fit.tidy().set_index("term")
    assert 0.5 < table.conf_low["effect"] < 1.3 < table.conf_high["effect"] < 2


def test_stages_that_all_but_coincide_are_no_sign_of_misfit():
    """Under a constant hazard the first stage is already efficient."""
    rng, n = np.random.default_rng(13), 8000
    assigned, x = rng.integers(0, 2, n), rng.normal(size=n)
    treated = assigned * (rng.random(n) < 0.7)
    time = rng.exponential(size=n) / (0.006 * np.exp(0.5 * x + 0.5 * treated))
    data = pd.DataFrame(
        {"assigned": assigned, "treated": treated, "x": x, "time": time.clip(max=400), "event": time < 400}
    )
    fit = jd.iv_rank(
        data, time="time", event="event", assigned="assigned", treated="treated", covariates="x", efficient=True
    )
    assert not fit.diagnostics["warnings"]


def test_a_replicate_that_wanders_along_a_ridge_has_failed():
    """In this sample, one replicate's search for the later effect would end 50 errors from the estimate."""
    choice = dict.fromkeys(SUITE["iv_rank"].options, "no") | dict.fromkeys(["time_step", "weights", "cluster"], "yes")
    choice |= {"time": "exact", "calendar": "none", "bootstrap": "multinomial", "until": "number", "treatment": "start"}
    choice |= {"censor_at": "implied", "stratify": "yes", "cuts": "pieces", "effect_cuts": "yes", "efficient": "degree"}
    call = SUITE["iv_rank"].call(choice, 2)
    assert {"effect_cuts", "cuts"} <= set(call.arguments)
    data = call.data(population(call.register, 15_000, 2))
    drawn = call.fit(data, 200, efficient=None, degree=None)
    assert drawn.diagnostics["failed_replicates"] == 1 and "1 failed" in str(drawn)
    assert_allclose(drawn.tidy().std_error, call.fit(data, efficient=None, degree=None).tidy().std_error, rtol=0.2)


def short_trial(limits, n=20_000):
    """The spells with exact durations and with grouped ones, and the keywords of both."""
    rng = np.random.default_rng(0)
    assigned, x = rng.integers(0, 2, (2, n))
    treated, limit = assigned * (rng.random(n) < 0.7), limits(rng, n)
    time = rng.exponential(1 / 0.15, n) / np.exp(0.7 * x + 0.4 * treated)
    data = pd.DataFrame({"assigned": assigned, "x": x, "treated": treated, "limit": limit, "event": time <= limit})
    columns = {name: name for name in ("time", "event", "assigned", "treated")}
    exact, grouped = (data.assign(time=np.minimum(each, limit)) for each in (time, np.ceil(time)))
    return exact, grouped, columns | {"covariates": "x", "censor_at": "limit", "bootstrap": 0}


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
@pytest.mark.parametrize(
    "limits", [lambda rng, n: rng.uniform(0, 2, n), lambda rng, n: rng.integers(1, 3, n)], ids=["distinct", "whole"]
)
def test_grouped_exits_give_the_exact_effect_where_follow_up_is_short(estimator, limits):
    exact, grouped, arguments = short_trial(limits)
    fine, fit = estimator(exact, **arguments).tidy().iloc[0], estimator(grouped, grouped=1, **arguments)
    coarse = fit.tidy().iloc[0]
    assert abs(coarse.estimate - fine.estimate) < 0.5 * fine.std_error
    assert coarse.std_error == pytest.approx(fine.std_error, rel=0.2)
    assert "end in one interval" in " ".join(fit.diagnostics["warnings"])


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
def test_assignment_that_depends_on_a_covariate_gives_a_warning_until_it_is_a_stratum(estimator):
    data, _, arguments = short_trial(lambda rng, n: np.full(n, 9), 4000)
    unequal = data[(data.x == data.assigned) | (data.index % 2 == 0)]
    fits = [estimator(each, **arguments) for each in (unequal, data)]
    fits.append(estimator(unequal, **arguments | {"covariates": None, "stratify": "x"}))
    assert ["share assigned depends on 'x'" in " ".join(fit.diagnostics["warnings"]) for fit in fits] == [1, 0, 0]


def said(fit):
    return " ".join(fit.diagnostics["warnings"] + fit.diagnostics.get("notes", []))


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
def test_other_exits_that_were_rounded_up_give_a_warning_whose_cure_works(estimator):
    rng, n = np.random.default_rng(0), 20_000
    assigned, x = rng.integers(0, 2, (2, n))
    job, other = rng.exponential([10 / np.exp(0.5 * x), np.where(x, 2, 30)])
    why = np.select([np.minimum(job, other) > 12, job < other], ["open", "job"], "other")
    data = pd.DataFrame(
        {"assigned": assigned, "x": x, "why": why, "time": np.ceil(np.minimum(job, other)).clip(max=12)}
    )
    columns = {"time": "time", "event": "why", "event_value": "job", "assigned": "assigned", "treated": "assigned"}
    exact = estimator(data.assign(time=np.minimum(job, other).clip(max=12)), covariates="x", censor_at=12, **columns)
    biased, cured = (
        estimator(each, covariates="x", grouped=1, censor_at=12, **columns)
        for each in (data, data.assign(time=data.time - (why == "other") / 2))
    )
    bias, left = (abs(rows(fit, "x").estimate[0] - rows(exact, "x").estimate[0]) for fit in (biased, cured))
    assert bias > 0.15 and "rounded up to whole steps of 1, that biases 'x'" in said(biased)
    assert left < bias / 4 and "rounded up" not in said(cured)


@pytest.mark.parametrize("inside", [True, False])
def test_starts_and_changes_within_the_intervals_of_the_exits_are_pointed_out(inside):
    rng, n = np.random.default_rng(0), 3000
    time, change, assigned = rng.exponential(4, n), rng.integers(1, 5, n) - 0.4 * inside, np.arange(n) % 2
    start = np.where(change < time, change, np.nan)
    spells = pd.DataFrame({"id": range(n), "assigned": assigned, "time": np.ceil(time), "event": 1, "start": start})
    changed = spells[change < time]
    first = changed.assign(time=changed.start, event=0)
    data = pd.concat([first, spells[change >= time]]).assign(entry=0, x=0)
    data = pd.concat([data, changed.assign(entry=changed.start, x=1)])
    columns = {"time": "time", "event": "event", "grouped": 1}
    by_change = jd.iv_rank(data, id="id", entry="entry", covariates="x", **columns)
    trial = spells.assign(start=spells.start.where(assigned == 1))
    by_start = jd.iv_rank(trial, assigned="assigned", treated_at="start", **columns)
    assert ("a covariate changes within the same interval" in said(by_change)) == inside
    assert not inside or by_change.tidy().estimate[0] < 0
    assert "treatment starts within" not in said(by_start), "Under a twentieth of the exits are concerned."
    early = trial.assign(start=(trial.time - 0.4 * inside - (not inside)).where((assigned == 1) & (trial.time > 1)))
    assert (
        "treatment starts within" in said(jd.iv_rank(early, assigned="assigned", treated_at="start", **columns))
    ) == inside
