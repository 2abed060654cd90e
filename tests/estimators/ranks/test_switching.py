"""Treatment switching from start to finish, strata, and covariates that change."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.estimators.common.opening import open_study
from jaxdur.estimators.ranks.compute import Equations
from jaxdur.estimators.ranks.prepare import rank_data
from jaxdur.estimators.ranks.trial import read_trial
from jaxdur.simulate import Episodes
from tests.support import at_weights, rows
from tests.twins import ranks as twin

COLUMNS = {"time": "years", "event": "progressed", "assigned": "assigned", "censor_at": "censor_at"}


@pytest.fixture(scope="module")
def trial(shared):
    return pd.read_csv(shared("switching.csv"))


def test_the_adjusted_hazard_ratio_matches_r_and_a_replicate_redoes_every_step(trial):
    arguments = COLUMNS | {"treated_at": "treated_at", "hazard_ratio": True, "exact": True}
    fit = jd.iv_rank(trial, **arguments)
    ratio = rows(fit, "hazard_ratio").iloc[0]
    assert ratio.estimate == pytest.approx(0.761, abs=0.003)
    assert jd.iv_rank(trial, treated_at="treated_at", **COLUMNS).diagnostics["hazard_ratio"] == ratio.estimate
    drawn = np.random.default_rng(0).poisson(1, len(trial))
    exact = jd.iv_rank(trial.assign(n=drawn), counts="n", **arguments).tidy().estimate
    assert_allclose(at_weights("iv_rank", trial, 1.0 * drawn, **arguments), exact, atol=0.015)
    replicates = jd.iv_rank(trial, bootstrap=300, **arguments).replicates
    assert np.nanstd(np.log(replicates[:, 1])) == pytest.approx(ratio.std_error / ratio.estimate, rel=0.15)


def test_the_intention_to_treat_test_and_the_counterfactual_curves(trial):
    data = trial.assign(site=trial.index % 3)
    fit = jd.iv_rank(data, treated_at="treated_at", stratify="site", **COLUMNS)
    curves = {"time": "years", "event": "progressed", "by": "assigned"}
    assert fit.diagnostics["itt_p_value"] == pytest.approx(
        jd.kaplan_meier(data, stratify="site", **curves).diagnostics["tests"].p_value[0]
    )
    factor, began = np.exp(fit.tidy().estimate[0]), data.treated_at.fillna(data.years)
    untreated, limit = began + (data.years - began) * factor, data.censor_at * min(factor, 1)
    by_hand = data.assign(years=np.minimum(untreated, limit), progressed=data.progressed * (untreated <= limit))
    for arm, own in zip((1, 0), dict(list(fit.diagnostics["counterfactual"].groupby("arm"))).values(), strict=True):
        expected = jd.kaplan_meier(by_hand, at=own.time[:-1] + 1e-9, time_step=0, **curves)
        assert_allclose(own.survival[:-1], rows(expected, "survival", assigned=arm).estimate)
    assert len(fit.plot("counterfactual").lines) == 2


def test_an_end_a_share_and_rows_say_the_same(trial):
    stop = (trial.treated_at + 0.8).where(trial.index % 2 == 0)
    on = (np.fmin(stop, trial.years) - trial.treated_at).fillna(0)
    data = trial.assign(stop=stop, share=on / trial.years, id=trial.index)
    edges = np.column_stack([0 * on, data.treated_at.fillna(data.years), np.fmin(stop, data.years), data.years])
    parts = [data.assign(entry=edges[:, k], years=edges[:, k + 1], on=k % 2) for k in range(3)]
    long = pd.concat([part.assign(progressed=data.progressed * (part.years == data.years)) for part in parts])
    ends = jd.iv_rank(data, treated_at="treated_at", treated_until="stop", **COLUMNS).tidy()
    share = jd.iv_rank(data, treated_share="share", **COLUMNS).tidy()
    episodes = jd.iv_rank(long.query("entry < years"), treated="on", entry="entry", id="id", **COLUMNS).tidy()
    for other in (share, episodes):
        assert_allclose(other.iloc[:, 1:], ends.iloc[:, 1:], atol=1e-4)
    assert abs(ends.estimate[0] + 0.181) > 0.02
    for more, message in (
        ({"treated_share": "years"}, "not from 0 to 1"),
        ({"treated_share": "share", "cuts": 1}, "when"),
    ):
        with pytest.raises(jd.DataError, match=message):
            jd.iv_rank(data, **COLUMNS, **more)


@settings(max_examples=8)
@given(st.integers(0, 99), st.lists(st.sampled_from([0.37, -0.51, 0.93]), min_size=3, max_size=3))
def test_the_score_of_changing_covariates_within_strata_matches_the_twin(seed, parameters):
    rng, data = np.random.default_rng(seed), Episodes(turnover=0.06).sample(50, seed)
    data = data.assign(
        x=data.boom + rng.normal(size=len(data)), stratum=data.id % 3, treated=rng.integers(0, 2, len(data))
    )
    keywords = {name: name for name in ("time", "event", "entry", "id", "assigned", "treated")}
    study = open_study(data, ESTIMATORS["iv_rank"].check(keywords | {"covariates": "x", "stratify": "stratum"}))[0]
    read = read_trial(study)
    prepared = rank_data(read, read.design().values.expanded(), np.array([12.5]), np.empty(0))
    equations, expected = Equations(prepared, prepared.weighting()), twin.score_of_rows(data, *parameters, 12.5, 40)
    assert_allclose(equations.score(np.array(parameters)), expected, atol=1e-9)
    assert_allclose(equations.contributions(np.array(parameters)) @ prepared.weights, expected, atol=1e-9)


def test_strata_remove_a_confounded_assignment():
    rng, site = np.random.default_rng(0), np.arange(4000) % 2
    assigned = 1 * (rng.random(4000) < 0.7 - 0.4 * site)
    treated = assigned * (rng.random(4000) < 0.8)
    time = rng.exponential(np.exp(site - 0.3 * treated))
    both = pd.DataFrame({"site": site, "assigned": assigned, "treated": treated, "time": time, "event": 1})
    arguments = {"time": "time", "event": "event", "assigned": "assigned", "treated": "treated"}
    pooled = jd.iv_rank(both, **arguments).tidy().iloc[0]
    within, drawn = (jd.iv_rank(both, stratify="site", bootstrap=b, **arguments).tidy().iloc[0] for b in (0, 300))
    assert abs(within.estimate - 0.3) < 3 * within.std_error < abs(pooled.estimate - 0.3)
    assert drawn.std_error == pytest.approx(within.std_error, rel=0.2)
