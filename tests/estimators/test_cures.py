"""A filter that a message offers can be pasted, and one round of it is enough."""

import json
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.cli import run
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


@pytest.mark.parametrize("arm", [0, 1])
def test_one_spell_that_is_sure_of_either_arm_is_a_warning(arm):
    data = waiting(False, 2000).assign(took=lambda d: 1 * (d.x + d.index % 5 > 2))
    far = data.copy()
    far.loc[0, ["x", "took"]] = 100 * (2 * arm - 1), arm
    model = COLUMNS | {"propensity": "took ~ x", "at": [5], "bootstrap": 20}
    fit, without = jd.kaplan_meier(far, **model), jd.kaplan_meier(data[1:], **model)
    assert "extreme values of 'x'" in said(fit) and "only 1 spell" in said(fit)
    assert fit.diagnostics["failed_replicates"] == 0
    np.testing.assert_allclose(
        *(each.tidy().query("term == 'survival'").estimate for each in (fit, without)), atol=1e-3
    )


@pytest.mark.parametrize("arm", [0, 1])
def test_far_rows_without_weight_are_no_separation(arm):
    data = waiting(False, 2000).assign(took=lambda d: 1 * (d.x + d.index % 5 > 2), w=1.0)
    data.loc[:4, ["x", "took", "w"]] = 100 * (2 * arm - 1), arm, 0
    model = COLUMNS | {"propensity": "took ~ x", "weights": "w", "at": [5]}
    fit, without = jd.kaplan_meier(data, **model), jd.kaplan_meier(data[5:], **model)
    assert "separation" not in said(fit)
    pd.testing.assert_frame_equal(fit.tidy(), without.tidy())


def test_slopes_on_the_year_are_blamed_and_not_the_dummies_that_move_with_them():
    data = waiting(False, 2000).assign(year=lambda d: 2010 + d.index % 10)
    data["took"] = np.where(data.town == 3, data.year > 2014, data.x > 0)
    message = refusal(jd.kaplan_meier, data, **COLUMNS, propensity="took ~ C(town) + C(town):year")
    assert "Leave out 'C(town):year'." in message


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
    for town, period in ((20, 1), (21, 3), (22, 4)):
        data.loc[len(data)] = {"town": town, "sex": "f", "x": 0.0, "time": 9, "event": 1, "start": period}
    message = said(jd.dynamic_ipw(data, **DYNAMIC, covariates="C(town) + x"))
    assert filters(message) == ["town not in [20]"] and "only 3 spells" in message
    assert "Leave the category '20' of C(town) out with" in message and "Do not leave just the others" in message


@pytest.mark.parametrize("exact", [False, True])
def test_no_filter_is_offered_for_towns_that_run_out_by_chance(exact):
    """Leaving those out would turn no effect into one of about two standard errors."""
    data, model = waiting(exact, 3000, 200), DYNAMIC | {"covariates": "C(town)", "horizon": 12}
    separated = said(jd.dynamic_ipw(data, **model)) if exact else refusal(jd.dynamic_ipw, data, **model)
    assert "Perfect separation" in separated
    for message in said(jd.dynamic_ipw(data, **model, pooled=True)), separated:
        assert "Do not leave just those out" in message and not filters(message)
    data = unseen_after(data := data.assign(town=data.town.mask(data.town < 40, 0)), data.town == 0, 2)
    assert filters(said(jd.dynamic_ipw(data, **model, pooled=True))) == ["town not in [0]"]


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


def test_a_filter_must_suit_the_spells_of_every_group():
    data = waiting(False, towns=3).assign(id=lambda d: d.index, kids=lambda d: 1 * (d.town == 2))
    women = data.sex == "f"
    called = women & (data.town == 2) & (np.fmin(data.time, data.start) > 1)
    data = data.assign(start=data.start.mask(called, 2), kids=data.kids.where(women, data.town))
    first = data.assign(entry=0, time=1, event=data.event * (data.time == 1))
    later, model = data[data.time > 1].assign(entry=1), DYNAMIC | {"id": "id", "entry": "entry", "by": "sex"}
    staying = pd.concat([first, later])
    moving = pd.concat([first, later.assign(town=later.town.mask((later.sex == "m") & (later.x > 0), 2))])
    message = refusal(jd.dynamic_ipw, staying, **model, covariates="C(town)")
    assert filters(message) == ["town not in [2]"] and "merge" not in message and "pooled" not in message
    assert "Do not use where" in refusal(jd.dynamic_ipw, moving, **model, covariates="C(town)")
    # It is a flag among women alone.
    message = refusal(jd.dynamic_ipw, staying, **model, covariates="kids")
    assert not filters(message) and "a call of its own" in message


def test_two_stage_rank_offers_no_filter_of_small_towns_whose_controls_happen_not_to_exit():
    data = waiting(False, 3000, 100).assign(offer=lambda d: d.index // 7 % 2, town=lambda d: d.town.clip(lower=40))
    data = data.assign(event=(data.index % 9 == 0), time=data.time + data.index / 3000)
    model = COLUMNS | {"assigned": "offer", "treated": "offer", "recensor": False, "covariates": "C(town)"}
    message = refusal(jd.two_stage_rank, data, **model)
    assert "Do not leave just those out" in message and not filters(message)
    data["event"] &= data.town != 40
    assert filters(refusal(jd.two_stage_rank, data, **model)) == ["town not in [40]"]


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("codes", [np.arange(3) + 202001010000000001, np.float32([0.1, 0.3, 0.7])], ids=["long", "f32"])
def test_the_numbers_of_a_categorical_are_compared_as_they_are_written(codes, missing):
    data = waiting(False, 300, 3)
    data["code"] = pd.Categorical.from_codes(data.town.mask(missing & (data.town == 0), -1), codes)
    fit = jd.cox(data, **COLUMNS, covariates="x", where=f"code == {codes[1]!s}")
    assert fit.diagnostics["spells"] == (data.town == 1).sum()


ROWS = COLUMNS | {"id": "id", "entry": "entry"}


def with_sick_leave(n=600):
    """Half of those who last fall sick from 2 to 3, when nobody leaves. Every other such spell is censored there."""
    data = waiting(False, n).assign(id=lambda d: d.index, entry=0.0, sick=0, time=lambda d: d.time + d.index / n)
    ill = data[(data.time > 3) & (data.sex == "f")]
    leave = [ill.assign(time=2.0, event=0), ill.assign(entry=2.0, time=3.0, event=0, sick=1)]
    return pd.concat([data.drop(ill.index), *leave, ill[::2].assign(entry=3.0)], ignore_index=True)


@pytest.mark.parametrize("by", [{}, {"by": "half"}], ids=str)
@pytest.mark.parametrize("frailty", [{}, {"frailty": "gamma"}, {"mass_points": 2}], ids=str)
def test_with_frailty_no_filter_is_offered_for_a_passing_state(frailty, by):
    data, model = with_sick_leave().eval("half = id % 2").eval("degree = sick * (1 + id % 3)"), ROWS | frailty | by
    message = refusal(jd.mph, data, **model, covariates="sick + x")
    assert filters(message) == ["sick not in [1]"] * (not frailty)
    assert ("take its time out of the durations" in message) == bool(frailty)
    message = refusal(jd.mph, data, **model, covariates="degree + x")
    assert "just the rows" in message and ("leave out no rows or spells" in message) == bool(frailty)


@pytest.mark.parametrize("dated", [False, True])
def test_a_row_needs_no_reason_if_a_filter_left_out_the_one_after_it(dated):
    data, model = with_sick_leave(), ROWS | {"covariates": "x", "where": "sick == 0"}
    is_last = data.time == data.groupby("id").time.transform("max")
    data["why"] = np.where(is_last, np.where(data.event, "job", "open"), None)
    if dated:
        data["began"], model["origin"] = pd.Timestamp("2020-01-01"), "began"
        for column in "entry", "time":
            data[column] = data.began + pd.to_timedelta((30 * data[column]).round(), "D")
        data = data[data.time > data.entry]
    reasons = model | {"event": "why", "event_value": "job"}
    pd.testing.assert_frame_equal(jd.cox(data, **reasons).tidy(), jd.cox(data, **model).tidy())
    lost = data.assign(why=data.why.mask(data.index == data.index[-1]))
    assert "'why' is missing in 1 row" in refusal(jd.cox, lost, **reasons)


def sectors():
    """The north has farms and offices, and the south has offices and mines, which nobody leaves."""
    data = waiting(False, 2000, 4).assign(region=lambda d: np.where(d.town < 2, "north", "south"))
    data["sector"] = data.town.map({0: "farm", 1: "office", 2: "office", 3: "mine"})
    return data.assign(event=data.sector != "mine")


def test_a_cure_for_one_group_keeps_what_another_needs():
    message = said(jd.cox(sectors(), **COLUMNS, covariates="sector + x", by="region"))
    assert filters(message) == ["sector not in ['mine']"] and "take sector out" not in message
    assert "as in C(sector, base='office')" in message
    flagged = refusal(jd.cox, sectors(), **COLUMNS, covariates="I(sector == 'farm') + x", by="region")
    assert "fit this one in a call of its own" in flagged
    apart = sectors().query("town != 1").assign(sector=lambda d: d.sector.mask((d.town == 0) & (d.x > 0), "wood"))
    assert "No category is in all groups" in said(jd.cox(apart, **COLUMNS, covariates="sector", by="region"))


def test_the_base_of_dummies_made_by_hand_is_named():
    data = pd.get_dummies(sectors(), columns=["sector"], prefix="is", dtype=int)
    message = said(jd.cox(data, **COLUMNS, covariates="is_farm + is_office + x"))
    [where] = filters(message)
    assert "take one of is_farm, is_office out" in message
    assert left_out(data, where).index.equals(data.index[data.is_mine == 1])
    assert "infinity" not in said(jd.cox(data, **COLUMNS, covariates="is_farm + x", where=where))


def test_cures_say_what_else_must_go_and_never_drop_the_treatment():
    data = sectors().assign(mine=lambda d: 1 * (d.sector == "mine"), took=lambda d: d.sex == "f")
    message = said(jd.cox(data, **COLUMNS, covariates="mine + mine:C(sex)"))
    assert "Those are just the censored spells" in message and "with all interactions of it" in message
    data = data.assign(event=data.event & ~data.took)
    message = said(jd.cox(data, **COLUMNS, covariates="sector", treated="took"))
    assert "Check 'took'" in message and "Leave out" not in message and filters(message) == ["sector not in ['mine']"]


def test_a_covariate_that_separates_alone_is_blamed_alone():
    data = waiting(False, 3000, 5).assign(age=lambda d: (40 + 10 * d.x).round(), took=lambda d: d.age > 40)
    assert "due to 'age'. Leave out 'age'." in refusal(
        jd.kaplan_meier, data, **COLUMNS, propensity="took ~ age + C(town)"
    )


def test_a_rule_of_age_in_exact_time_is_named_although_its_model_does_not_converge():
    data = waiting(True, 6000).assign(age=lambda d: (40 + 10 * d.x).round())
    called = (data.age > 50) & (np.fmin(data.time, data.start) > 2)
    data["start"] = data.start.mask(data.start == 2.5).mask(called, 2.5)
    assert "due to 'age'" in refusal(jd.dynamic_ipw, data, **DYNAMIC | {"starts": [3]}, covariates="age + sex")


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank])
def test_the_rank_estimators_say_that_no_treated_spell_exits(estimator):
    data = waiting(False, 600).assign(offer=lambda d: d.sex == "f", took=lambda d: d.offer & (d.x > 0))
    data = data.assign(time=data.time + data.index / 600, event=~data.took)
    fit = estimator(data, **COLUMNS, assigned="offer", treated="took", recensor=False, bootstrap=0)
    assert "No spell that had 'took' exits" in said(fit)


@pytest.mark.parametrize("label", ["mine", 'it\'s $(echo a) `b` \\ "c" !d'])
@pytest.mark.parametrize("command", ["cox", "mph"])
def test_the_command_offers_a_flag_that_a_shell_passes_on_unchanged(tmp_path, capsys, command, label):
    sectors().replace({"sector": {"mine": label}}).to_csv(path := tmp_path / "spells.csv", index=False)
    arguments = [command, str(path), "--time", "time", "--event", "event", "--covariates", "sector"]
    run(arguments)
    quoted = re.search(r"with --where (.*[\"'])\.", capsys.readouterr().err)[1]
    where = subprocess.run(["sh", "-c", f"printf %s {quoted}"], capture_output=True, text=True, check=True).stdout
    assert where == f"sector not in [{label!r}]"
    assert run([*arguments, "--where", where]) == 0
