"""A filter that a message offers can be pasted, and one round of it is enough."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.estimators.cox.samples import COLUMNS, said

DYNAMIC = COLUMNS | {"treated_at": "start", "period": 1, "starts": [1], "horizon": 4, "bootstrap": 0}


def filters(message):
    return [json.loads(each) for each in re.findall(r'where=("(?:[^"\\]|\\.)*")', message)]


def left_out(data, where):
    return data.drop(data.query(where).index)


def refusal(estimator, data, **model):
    with pytest.raises(jd.DataError) as error:
        estimator(data, **model)
    return str(error.value)


def waiting(exact, n=12_000, towns=12):
    """Nobody is censored, and the start does nothing."""
    rng = np.random.default_rng(0)
    time, start = rng.geometric(0.1, (2, n)) - exact * rng.integers(0, 3, (2, n)) / 4
    columns = {"town": rng.integers(0, towns, n), "sex": rng.choice(["f", "m"], n), "x": rng.normal(size=n)}
    return pd.DataFrame(columns | {"time": time, "event": 1, "start": np.where(start <= time, start, np.nan)})


def unseen_after(data, rows, limit):
    """Those of the rows who still wait at the limit are censored then."""
    lost = rows & (np.fmin(data.time, data.start) > limit)
    return data.assign(time=data.time.mask(lost, limit), event=data.event * ~lost, start=data.start.mask(lost))


def test_one_filter_leaves_out_the_cells_of_both_arms():
    data = waiting(False, 3000).assign(took=lambda d: 1 * (d.x + d.index % 3 > 1))
    always, never = (data.town == 3) | ((data.town == 5) & (data.sex == "f")), (data.town == 0) & (data.sex == "m")
    data = data.assign(took=(data.took | always) & ~never)
    model = COLUMNS | {"propensity": "took ~ C(town) * sex + x"}
    [where] = filters(message := refusal(jd.kaplan_meier, data, **model))
    assert left_out(data, where).index.equals(data.index[always | never])
    assert "target='treated'" not in message
    assert "separation" not in said(jd.kaplan_meier(data, **model, where=where))
    assert "target='treated'" in refusal(jd.kaplan_meier, data[~always], **model)
    [where] = filters(refusal(jd.kaplan_meier, data, **model, target="treated"))
    assert left_out(data, where).index.equals(data.index[always])


def test_no_filter_is_offered_that_would_leave_no_rows():
    data = waiting(False, 500).assign(took=lambda d: d.sex == "f")
    message = refusal(jd.kaplan_meier, data, **COLUMNS, propensity="took ~ sex + x")
    assert not filters(message) and "leave sex out of the formula" in message


@pytest.mark.parametrize("exact", [False, True])
def test_one_filter_serves_all_periods_and_the_models_of_censoring(exact):
    data = waiting(exact).assign(office=lambda d: d.index % 20)
    for town, period in ((2, 2), (7, 3)):
        called = (data.town == town) & (np.fmin(data.time, data.start) > period - 1)
        data.loc[called, "start"] = period - exact / 2
        data.loc[called, "time"] = np.maximum(data.time, period)
    data = unseen_after(data, data.office == 4, 2)
    model = DYNAMIC | {"covariates": "C(town)", "censoring": "C(office)"}
    [where] = filters(message := refusal(jd.dynamic_ipw, data, **model))
    assert "in period 2 (and in 3)" in message and "censoring of the not yet treated" in message
    assert where == "town not in [2, 7] and office not in [4]"
    assert "separation" not in said(jd.dynamic_ipw(data, **model, where=where))


def test_a_few_certain_starters_of_several_periods_share_one_warning():
    data = waiting(False)
    for town, period in ((20, 2), (21, 3), (22, 4)):
        data.loc[len(data)] = {"town": town, "sex": "f", "x": 0.0, "time": 9, "event": 1, "start": period}
    model = DYNAMIC | {"covariates": "C(town) + x"}
    message = said(jd.dynamic_ipw(data, **model))
    assert filters(message) == ["town not in [20, 21, 22]"] and "only 3 spells" in message


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("formula", "lost"),
    [
        ("C(town) + x", "town in [0, 2, 3, 5, 7, 8, 11]"),
        ("C(town) * sex", "town == 1 or (town in [0, 4] and sex == 'm') or (town == 6 and sex == 'f')"),
        ("C(town) * x + sex", "town in [3, 4, 5]"),
    ],
)
def test_the_filter_for_missing_controls_leaves_out_just_the_categories_that_lack_them(exact, formula, lost):
    data = waiting(exact)
    rows = data.eval(lost)
    # They run out in different periods.
    data = unseen_after(unseen_after(data, rows & (data.town < 4), 2), rows, 3)
    model = DYNAMIC | {"covariates": formula, "where": "x > -3"}
    [where] = filters(said(jd.dynamic_ipw(data, **model)))
    assert left_out(data, where).index.equals(data.index[rows | (data.x <= -3)])
    assert "run out" not in said(jd.dynamic_ipw(data, **model | {"where": where}))


def test_one_control_cannot_stand_for_a_category_with_a_slope_of_its_own():
    data = waiting(False, towns=4)
    last = data.query("town == 2 and time > 6 and start.isna()").index[0]
    data = unseen_after(data, (data.town == 2) & (data.index != last), 2)
    assert filters(said(jd.dynamic_ipw(data, **DYNAMIC, covariates="C(town) * x + sex"))) == ["town not in [2]"]


@pytest.mark.parametrize("moves", ["town", "x"])
def test_no_filter_is_offered_that_would_cut_spells_short(moves):
    data = unseen_after(data := waiting(False, towns=3), data.town == 2, 2).assign(id=lambda d: d.index)
    first = data.assign(entry=0, time=1, event=data.event * (data.time == 1))
    first[moves] = np.random.default_rng(1).permutation(first[moves])
    rows = pd.concat([first, data[data.time > 1].assign(entry=1)])
    model = DYNAMIC | {"covariates": "C(town) + x", "id": "id", "entry": "entry"}
    for message in said(jd.dynamic_ipw(rows, **model)), refusal(jd.dynamic_ipw, rows, **model, censoring="C(town)"):
        assert "the category '2' of C(town)" in message
        assert filters(message) == ["town not in [2]"] * (moves == "x")
        assert ("Do not use where" in message) == (moves == "town")
