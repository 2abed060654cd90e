"""Other kinds of exit that a register rounds up to whole months, like the exits under study."""

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.support import rows

JOBS = {"time": "time", "event": "why", "event_value": "job", "treated": "treated", "covariates": "x"}
SAYS = "other exits that were rounded up"


def months(effect_on_others, n=50_000):
    """Neither the treatment nor x changes the hazard of finding a job."""
    rng = np.random.default_rng(0)
    treated, job = rng.integers(0, 2, n), rng.exponential(10, n)
    time = np.minimum(job, rng.exponential(1 / (0.12 * effect_on_others**treated)))
    why = np.select([time > 24, time == job], ["open", "job"], "other")
    return pd.DataFrame({"treated": treated, "x": rng.normal(size=n), "time": np.ceil(time).clip(max=24), "why": why})


def saying(fit, kind):
    return [each for each in fit.diagnostics.get(kind, []) if SAYS in each]


@pytest.mark.parametrize(("estimator", "more"), [(jd.mph, {"grouped": 1}), (jd.cox, {})])
def test_the_warning_names_the_biased_terms(estimator, more):
    fit = estimator(months(2), **JOBS, **more)
    assert rows(fit, "effect").conf_high[0] < 0
    (warning,) = saying(fit, "warnings")
    assert "'effect'" in warning and "'x'" not in warning and ("baseline" in warning) == (estimator is jd.mph)
    unrelated = " ".join(saying(estimator(months(1), **JOBS, **more), "warnings"))
    assert "'effect'" not in unrelated and ("baseline" in unrelated) == (estimator is jd.mph)


def test_the_cure_removes_the_bias():
    data = months(2)
    fit = jd.mph(data.assign(time=data.time - (data.why == "other") / 2), grouped=1, **JOBS)
    table = fit.tidy()
    assert (abs(table.estimate - [0, 0, np.log(0.1)]) < 2 * table.std_error).all()
    assert not saying(fit, "warnings") + saying(fit, "notes")


def test_exits_coded_as_zero_and_one_get_a_note():
    fit = jd.cox(months(2).eval("found = why == 'job'"), time="time", event="found", treated="treated")
    assert saying(fit, "notes") and not saying(fit, "warnings")


@pytest.mark.parametrize(("estimator", "more"), [(jd.mph, {"grouped": 1}), (jd.cox, {})])
def test_censoring_that_only_rises_with_the_duration_says_nothing(estimator, more):
    """The treated are at risk later, when more spells are censored, but no more of them than of the rest."""
    rng, n = np.random.default_rng(0), 100_000
    time, limit, start = rng.exponential(10, n), rng.integers(1, 25, n), np.floor(rng.exponential(8, n))
    data = pd.DataFrame({"time": np.minimum(np.ceil(time), limit), "event": time <= limit})
    data["start"] = np.where(start < data.time, start, np.nan)
    fit = estimator(data, time="time", event="event", treated_at="start", **more)
    assert not saying(fit, "warnings") + saying(fit, "notes")
