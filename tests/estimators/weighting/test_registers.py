"""Dynamic weighting with its defaults, and on days that are grouped into periods."""

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.simulate import Programme
from tests.support import at_weights, rows

MODEL = {"time": "time", "event": "event", "treated_at": "treated_at", "covariates": "age + log(wage) + female"}


def distances(design, fit):
    table = fit.tidy()
    return (table.estimate - design.truth(table, "dynamic_ipw", fit.metadata["arguments"])) / table.std_error


@pytest.mark.parametrize("seed", [1, 3])
def test_the_defaults_run_on_an_ordinary_register_and_keep_the_treated(seed):
    fit = jd.dynamic_ipw(Programme().sample(3000, seed), bootstrap=100, **MODEL)
    support = fit.diagnostics["support"]
    assert support.treated_removed.sum() == 0 and support.treated.min() >= 30
    assert fit.diagnostics["failed_replicates"] <= 1 and abs(distances(Programme(), fit)).max() < 4


def test_those_who_are_dropped_are_described():
    with pytest.warns(jd.EstimationWarning, match="removes [0-9]+ of the .* use support='trim'"):
        fit = jd.dynamic_ipw(Programme().sample(20_000), starts=[1, 2], support="minmax", bootstrap=0, **MODEL)
    assert set(fit.diagnostics["removed"].covariate) == {"age", "log(wage)", "female"}


@pytest.mark.parametrize("effect", [0, 0.5])
def test_days_grouped_into_months_count_from_each_own_start(effect):
    design = Programme("days", effect, exit_rate=0.008, follow_up=150)
    fit = jd.dynamic_ipw(design.sample(200_000), period=30, starts=[1, 2], horizon=3, bootstrap=0, **MODEL)
    assert abs(distances(design, fit)).max() < 3.3 and rows(fit, "effect").std_error.max() < 0.01


def test_a_later_start_on_exact_days_is_no_different_without_an_effect():
    data = Programme("days", 0, exit_rate=0.008).sample(200_000)
    table = rows(jd.dynamic_ipw(data, period=30, starts=1, versus=3, horizon=5, bootstrap=0, **MODEL), "effect")
    assert (abs(table.estimate) < 3 * table.std_error).all() and table.std_error.max() < 0.01


def test_a_replicate_on_exact_days_is_the_fit_at_its_weights():
    data = Programme("days", follow_up=200).sample(3000).assign(w=np.random.default_rng(0).exponential(size=3000))
    model = {"period": 30, "starts": [1, 2], "horizon": 4, "versus": 4, **MODEL}
    refit = jd.dynamic_ipw(data, weights="w", bootstrap=0, **model).tidy()
    assert (
        abs(at_weights("dynamic_ipw", data, data.w.to_numpy(), **model) - refit.estimate) < 0.01 * refit.std_error
    ).all()


@pytest.mark.parametrize("more", [{"support": "minmax"}, {"period": 30}], ids=str)
def test_a_large_samples_replicates_are_within_a_tenth_of_an_error_of_exact_refits(more):
    rng, n = np.random.default_rng(0), 40_000
    noise = {f"z{k}": rng.lognormal(size=n) if k % 2 else 1 * (rng.random(n) < 0.03) for k in range(12)}
    data = Programme("days" if "period" in more else "months").sample(n).assign(**noise)
    model = MODEL | {"covariates": " + ".join([MODEL["covariates"], *noise]), "starts": [1, 3], "horizon": 5, **more}
    for weights in rng.poisson(1, (2, n)) * 1.0:
        refit = jd.dynamic_ipw(data.assign(w=weights), counts="w", bootstrap=0, **model).tidy()
        assert (
            0 < (abs(at_weights("dynamic_ipw", data, weights, **model) - refit.estimate) / refit.std_error).max() < 0.1
        )


def test_the_result_says_while_few_starters_have_left():
    def notes(n):
        starter, k = np.arange(2 * n) < n, np.arange(2 * n) % n
        data = pd.DataFrame({"time": 1 + k // (n // 25), "event": 1, "treated_at": np.where(starter, 1, np.nan)})
        fit = jd.dynamic_ipw(data, time="time", event="event", treated_at="treated_at", starts=1, bootstrap=0)
        return [note for note in fit.diagnostics["notes"] if not note.startswith("Times are in whole steps")]

    assert "up to horizon 2 for starts with under 10 exits" in notes(100)[0]
    assert notes(250) == []
