"""Covariates that change, delayed entry, competing exits, and waiting as the comparison."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.simulate import Episodes, Programme
from tests.support import at_weights, rows
from tests.twins import dynamic as twin

DESIGN = Episodes("dynamic", rival_rate=0.03, turnover=0.15, stock=4, follow_up=10)
COLUMNS = {name: name for name in ("time", "event", "entry", "id", "treated_at")} | {"covariates": "x + boom"}
WINDOW = {"starts": [2, 3], "horizon": 4, "competing": 2}


@pytest.mark.parametrize(
    "variant", [{"support": "minmax"}, {"versus": "waiting", "censoring": "x + boom", "pooled": True}], ids=str
)
def test_estimates_and_replicates_match_the_twin(variant):
    rng, data = np.random.default_rng(0), DESIGN.sample(2500)
    limit = rng.integers(5, 16, 2500)[data.id]
    data = data.assign(x=rng.normal(size=2500)[data.id], event=data.event * (data.time <= limit))
    data = data.assign(time=np.minimum(data.time, limit), treated_at=data.treated_at.where(data.treated_at <= limit))
    data = data.query("entry < time")
    people = data.groupby("id").last().assign(entry=data.groupby("id").entry.min())

    def covariates(period):
        return (
            data[data.entry < period].groupby("id")[["x", "boom"]].last().reindex(people.index, fill_value=0).to_numpy()
        )

    settings, drawn = (
        variant | ({"censoring": covariates} if "censoring" in variant else {}),
        rng.poisson(1.0, len(people)),
    )
    fit = jd.dynamic_ipw(data, bootstrap=0, **COLUMNS, **WINDOW, **variant)
    assert_allclose(
        fit.tidy().estimate, twin.dynamic(people, covariates, np.ones(len(people)), **WINDOW, **settings), atol=1e-6
    )
    replicate = at_weights("dynamic_ipw", data, 1.0 * drawn, **COLUMNS, **WINDOW, **variant)
    assert_allclose(replicate, twin.dynamic(people, covariates, 1.0 * drawn, **WINDOW, **settings), atol=1e-5)


def test_effects_on_incidence_in_a_stock_sample_are_the_true_ones():
    design = Episodes("dynamic", effect=0.8, rival_rate=0.03, stock=8)
    fit = jd.dynamic_ipw(design.sample(60_000), bootstrap=0, **COLUMNS | {"covariates": "boom"}, **WINDOW)
    table = rows(fit, "incidence_effect")
    truth = design.truth(table, "dynamic_ipw", fit.metadata["arguments"])
    assert (abs(table.estimate - truth) < 3 * table.std_error).all() and (truth > 4 * table.std_error).all()
    assert fit.diagnostics["treated_before_seen"] > 0


def test_without_an_effect_daily_data_from_a_stock_show_none_against_waiting():
    data = Programme("days", effect=0).sample(60_000).assign(entry=lambda d: d.index % 3 * (d.index % 50))
    columns = {name: name for name in ("time", "event", "entry", "treated_at")} | {
        "covariates": "age + log(wage) + female"
    }
    fit = jd.dynamic_ipw(data.query("entry < time"), period=30, versus="waiting", horizon=4, bootstrap=0, **columns)
    average, mean = rows(fit, "average_effect"), rows(fit, "average_restricted_mean_effect")
    assert (abs(average.estimate) < 3 * average.std_error).all() and average.std_error.max() < 0.006
    assert abs(mean.estimate[0]) < 3 * mean.std_error[0] < 1.2


@pytest.mark.parametrize("days", [1, 2])
def test_trimming_does_not_read_covariates_that_only_survivors_show(days):
    """A letter in a later period makes a start almost certain. Nothing affects the exits."""
    rng, n, periods = np.random.default_rng(0), 20_000, 5
    letter = rng.random((periods, n)) < np.array([0, *[0.06] * (periods - 1)])[:, None]
    starting = np.vstack([rng.random((periods, n)) < np.where(letter, 0.93, 0.05), np.ones(n, bool)])
    start, end = 1 + starting.argmax(axis=0), rng.geometric(0.12, n)
    before, person = np.nonzero(np.arange(periods)[:, None] < end)
    data = pd.DataFrame({"id": person, "entry": before * days, "time": (before + 1) * days})
    data["letter"], data["event"] = 1 * letter[before, person], before + 1 == end[person]
    # Starts on a period's first day bring in the exact time.
    data["treated_at"] = np.where(start <= np.minimum(end, periods), (start - 1) * days + 1, np.nan)[person]
    arguments = {"id": "id", "entry": "entry", "time": "time", "event": "event", "treated_at": "treated_at"}
    arguments |= {"covariates": "letter", "starts": 1, "horizon": 4, "period": days}
    fit = jd.dynamic_ipw(data, bootstrap=100, **arguments)
    effect = fit.tidy().query("term == 'effect'")
    assert (effect.estimate.abs() < 2.5 * effect.std_error).all()
    assert_allclose(
        fit.replicates, jd.dynamic_ipw(data, bootstrap=100, support=None, **arguments).replicates, atol=1e-3
    )
