"""That the suite leaves nothing out, and the part of it that CI runs. `scripts/validate.py` runs all of it."""

import inspect
import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from tests.conftest import ROOT
from tests.validation import checks
from tests.validation.covering import completed, covering, pairs_of
from tests.validation.recording import recorded
from tests.validation.register import MONTH, Register, duration, population
from tests.validation.suite import EXEMPT, NEVER_TOGETHER, SUITE

CALLS = {str(call): call for each in SUITE.values() for call in each.calls}
REFUSALS = [call for each in SUITE.values() for call in each.refusals]
# Quick calls that hold many options between them.
IN_CI = {
    "truth": {
        "kaplan_meier": [1, 2, 3, 6],
        "kernel_hazard": [0, 1, 7],
        "bandwidth_search": [3],
        "cox": [1, 2, 3, 4],
        "mph": [1],
        "dynamic_ipw": [0, 8],
        "policy_discontinuity": [1, 7],
        "dynamic_iv": [2, 8],
        "two_stage_rank": [8],
        "iv_rank": [39],
    },
    "invariance": {name: [1, 2] for name in SUITE} | {"iv_rank": [39], "two_stage_rank": [8]},
    "bootstrap": {"kaplan_meier": [1], "cox": [1], "dynamic_ipw": [0]},
    "size": {"kaplan_meier": [1], "cox": [1], "policy_discontinuity": [1]},
}


def keywords(name):
    return set(inspect.signature(getattr(jd, name)).parameters)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_keyword_is_validated_or_exempt_for_a_reason(name):
    used = {keyword for call in SUITE[name].calls for keyword in call.arguments}
    assert keywords(name) - set(EXEMPT) == used


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_two_keywords_meet_in_a_call_or_a_refusal(name):
    calls = SUITE[name].calls + SUITE[name].refusals
    met = {pair for call in calls for pair in combinations(sorted(call.arguments), 2)}
    missing = set(combinations(sorted(keywords(name) - set(EXEMPT)), 2)) - met
    assert missing == set(NEVER_TOGETHER.get(name, []))


def test_a_covering_holds_every_pair_that_is_possible():
    factors = {"a": "xy", "b": "xyz", "c": "xy", "d": "xy"}
    apart = {frozenset([("a", "x"), ("c", "x")]), frozenset([("b", "z"), ("c", "y")])}
    everything = (
        pd.MultiIndex.from_product(map(list, factors.values()), names=list(factors)).to_frame().to_dict("records")
    )
    allowed = [choice for choice in everything if not apart & set(map(frozenset, pairs_of(choice)))]
    choices = covering(factors, apart)
    assert set().union(*map(pairs_of, choices)) == set().union(*map(pairs_of, allowed))
    assert len(choices) <= 9 and all(choice in allowed for choice in choices)
    loose = [frozenset([("d", "x")])]
    exact = [choice for choice in covering(factors, apart, loose) if choice["d"] == "y"]
    assert set().union(*map(pairs_of, exact)) == set().union(*(pairs_of(each) for each in allowed if each["d"] == "y"))
    assert completed({"a": "x", "b": "z"}, factors, apart) is None


def test_the_register_has_the_hazard_that_it_claims():
    register = Register(step=0, lock_in=True)
    people = population(register, 400_000, 0).query("x == 0")
    untreated, treated = (duration(register, people, start) for start in (np.inf, MONTH))
    integrated = 0.004 * MONTH * np.array([4, 1 + np.exp(-0.5) + 2 * np.e])
    np.testing.assert_allclose(
        [(each > 4 * MONTH).mean() for each in (untreated, treated)], np.exp(-integrated), atol=0.006
    )
    np.testing.assert_allclose(treated[untreated < MONTH], untreated[untreated < MONTH])


def test_heaped_exits_avoid_weekends_and_open_spells_have_no_end_and_no_reason():
    register = Register(heaped=True, dates=True, open_spells=True, reasons=True)
    data = recorded(register, population(register, 20_000, 0))
    ends = data.time.dropna()
    assert ends.dt.day_of_week.max() == 4 and (ends + pd.offsets.BMonthEnd(0) == ends).mean() > 0.15
    assert data.event.isna().equals(data.time.isna()) and 0.1 < data.time.isna().mean() < 0.5


def test_a_bias_of_a_twentieth_of_the_effect_is_noticed():
    cox = SUITE["cox"]
    plain = completed({}, {factor: list(levels) for factor, levels in cox.options.items()}, set())
    assert checks.quietly(checks.recovers_the_truth, cox.call(plain, 0)) == []
    biased = replace(cox, truth=lambda *given: 1.06 * cox.truth(*given))
    assert "miss the truth" in checks.quietly(checks.recovers_the_truth, biased.call(plain, 0))[0]


def test_tests_that_reject_too_often_or_never_are_noticed():
    uniform = np.linspace(0, 1, 201)
    p_values = {"right": uniform, "liberal": uniform**2, "idle": uniform**0.1}
    complaints = checks.rejections(pd.DataFrame(p_values).melt(var_name="test", value_name="p_value"))
    assert [re.findall("'(.*)'", each) for each in complaints] == [["idle"], ["liberal"]]


@pytest.mark.parametrize("call", REFUSALS, ids=str)
def test_a_refused_pair_is_named_with_its_cure(call):
    assert checks.quietly(checks.is_refused, call) == [], call.chosen


def test_the_docs_list_every_refused_pair():
    page = (ROOT / "docs" / "simulations.md").read_text("utf-8").partition("## Coverage")[0]
    for call in REFUSALS:
        lines = [line for line in page.splitlines() if f"`{call.estimator.name}`" in line]
        assert any(all(word in line for word in call.refused) for line in lines), (call.estimator.name, call.refused)


@pytest.mark.parametrize(
    ("check", "name"),
    [(check, f"{name}-{k}") for check, own in IN_CI.items() for name, numbers in own.items() for k in numbers],
)
def test_a_part_of_the_suite(check, name):
    assert checks.quietly(checks.CHECKS[check], CALLS[name]) == [], CALLS[name].chosen
