"""Averaging over a covariate in `given`, where that biases the estimate and where it does not."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.support import rows

REFORM = {"time": "time", "event": "event", "exposed_at": "exposed_at", "t0": 60, "horizons": 90, "bandwidth": None}


def spells(before, after, n=200_000, seed=0):
    """The arguments are the powers of a skewed wage in the hazard, before and after the exposure."""
    rng = np.random.default_rng(seed)
    wage, exposed_at = rng.lognormal(0, 0.8, n), rng.choice([60, 200], n)
    time = rng.exponential(200 / wage**before)
    time = np.where(time < exposed_at, time, exposed_at + rng.exponential(125 / wage**after))
    return pd.DataFrame({"wage": wage, "time": time.clip(max=300), "event": time < 300, "exposed_at": exposed_at})


def warned(fit):
    return [each for each in fit.diagnostics["warnings"] if "averaging over given_bandwidth" in each]


def test_the_warning_names_the_cohort_and_the_size_of_the_bias_and_its_cure_works():
    data, truth = spells(0, 0.5), -np.expm1(-90 / 125 * 0.3**0.5)
    fit = jd.policy_discontinuity(data, given={"wage": 0.3}, bootstrap=0, **REFORM)
    biased, (warning,) = rows(fit, "exit_treated").iloc[0], warned(fit)
    assert biased.conf_low > truth
    share, narrower = re.search(r"treated cohort about (\d+)% too high.*such as ([\d.]+\d)", warning).groups()
    assert int(share) / 100 == pytest.approx(1 - np.log1p(-truth) / np.log1p(-biased.estimate), abs=0.04)
    cured = jd.policy_discontinuity(data, given={"wage": 0.3}, given_bandwidth=float(narrower), bootstrap=0, **REFORM)
    assert not warned(cured)
    assert abs(rows(cured, "exit_treated").estimate[0] - truth) < 3 * rows(cured, "exit_treated").std_error[0]


@pytest.mark.parametrize("power", [0, -0.5])
def test_a_hazard_warns_only_where_the_covariate_matters(power):
    data = spells(power, 0, 60_000).query("exposed_at == 200")
    fit = jd.kernel_hazard(data, time="time", event="event", given={"wage": 0.3}, stop=190, bandwidth=40, bootstrap=0)
    assert ["too low" in each for each in warned(fit)] == [True] * (power != 0)
    assert "bias of that averaging" in " ".join(fit.diagnostics["notes"])
