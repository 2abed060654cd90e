"""A design's stated truths are what a very large sample shows."""

import pytest

import jaxdur as jd
from jaxdur.simulate import ClaimantTrial, Claims, Programme, Reform

COHORTS = {"t0": 182, "cohort_width": 28, "horizons": [14, 60], "bandwidth": 20}
DYNAMIC = {"treated_at": "treated_at", "covariates": "age + log(wage) + female", "starts": [1, 4], "bootstrap": 0}


@pytest.mark.parametrize(
    ("design", "name", "arguments"),
    [
        (Claims(), "kaplan_meier", {"at": [3, 100, 1000], "median": True}),
        (Claims("weeks", spike=0.2), "kaplan_meier", {"at": [1, 51, 52, 53]}),
        (Claims("months", offices=5000), "kaplan_meier", {"at": [1, 12, 40], "cluster": "office"}),
        (Claims(), "kernel_hazard", {"at": [60, 400], "bandwidth": 10}),
        (
            ClaimantTrial("months", frailty_variance=0),
            "mph",
            {"treated": "treated", "covariates": "log(wage)", "grouped": 1},
        ),
        (Programme(offices=5000), "dynamic_ipw", DYNAMIC | {"cluster": "office", "horizon": 6}),
        (Reform(), "policy_discontinuity", COHORTS | {"exposed_at": "exposed_at"}),
        (Reform(take_up=0.6), "dynamic_iv", COHORTS | {"offered_at": "exposed_at", "treated": "treated"}),
    ],
    ids=str,
)
def test_truths(design, name, arguments):
    fit = getattr(jd, name)(design.sample(200_000), time="time", event="event", **arguments)
    table = fit.tidy()
    distance = ((table.estimate - design.truth(table, name, fit.metadata["arguments"])) / table.std_error).dropna()
    assert len(distance) >= 2 and abs(distance).max() < 3.5


def test_a_unit_that_does_not_exist_is_refused():
    with pytest.raises(jd.DataError, match=r"Unknown recorded 'month'.*months"):
        Claims("month")
