"""Outside cox and mph too, neither results nor messages depend on how a formula writes its columns."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.estimators.cox.samples import COLUMNS, VALUES, claimants, said

TRIAL = COLUMNS | {"assigned": "assigned", "treated": "assigned", "recensor": False, "covariates": "C(town)"}


def with_starts(n=3000, towns=12):
    data, rng = claimants(n=n, towns=towns), np.random.default_rng(1)
    start = rng.geometric(0.02 * np.exp(0.3 * data.x.clip(-3, 3)))
    return data.assign(start=np.where(start < data.time, start, np.nan), year=2010 + data.x, assigned=data.region % 2)


def test_thin_windows_are_shrunk_alike():
    model = COLUMNS | {"treated_at": "start", "period": 4, "starts": [1, 2], "horizon": 3, "bootstrap": 0}
    fits = (jd.dynamic_ipw(with_starts(), **model, covariates=f) for f in ("C(town) * x", "C(town, base=5) * year"))
    assert_allclose(*(fit.tidy()[VALUES] for fit in fits), atol=1e-6)


def test_skewed_slopes_of_categories_are_no_sign_of_selective_censoring():
    model = COLUMNS | {"treated_at": "start", "starts": [1, 2], "horizon": 4, "bootstrap": 0, "pooled": True}
    for seed in range(8):
        data, rng = with_starts(6000, 6), np.random.default_rng(seed)
        limit = rng.geometric(0.03, len(data))
        data = data.assign(wealth=rng.lognormal(0, 2, len(data)), event=data.event * (data.time <= limit))
        data = data.assign(time=np.minimum(data.time, limit), start=data.start.where(data.start < limit))
        assert "Censoring depends" not in said(jd.dynamic_ipw(data, **model, covariates="C(town) * wealth"))


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_model_of_censoring_may_extrapolate_wildly_to_spells_outside_it(precision):
    data, rng = with_starts(6000), np.random.default_rng(2)
    limit = rng.geometric(0.05 * np.exp(0.5 * data.x.clip(-3, 3)))
    data = data.assign(event=data.event * (data.time <= limit), time=np.minimum(data.time, limit))
    data = data.assign(start=data.start.where(data.start < data.time), z=data.x)
    model = COLUMNS | {"treated_at": "start", "starts": 1, "horizon": 3, "covariates": "x", "censoring": "z"}
    # It leaves at once, so it is never at risk of censoring.
    far = data.assign(z=data.z.mask(data.index == data.query("time == 1 and event == 1").index[0], 1e5))
    plain, found = (jd.dynamic_ipw(each, **model, bootstrap=16, precision=precision) for each in (data, far))
    assert_allclose(found.tidy().estimate, plain.tidy().estimate, atol=1e-8)
    assert found.diagnostics["failed_replicates"] == 0


def test_separation_names_only_the_categories_of_the_certain_spells():
    data = with_starts(1200, 60).assign(took=lambda d: (d.town > 45) * (d.person // 60 % 2) + (d.town == 7))
    with pytest.raises(jd.DataError, match=r"the category '7' of C\(town\)\."):
        jd.kaplan_meier(data, **COLUMNS, propensity="took ~ C(town)", target="treated")


def test_the_base_category_is_named_when_it_is_at_fault():
    data = with_starts(6000, 10)
    with pytest.raises(jd.DataError, match=r"'0' \(the base\)"):
        jd.two_stage_rank(data.query("town > 0 or assigned == 1"), **TRIAL)
    unequal = data.assign(assigned=data.assigned | (data.town == 0) & (data.w < 1.2))
    assert "share assigned depends on 'C(town)[0]'" in said(jd.iv_rank(unequal, **TRIAL, bootstrap=0))


def test_iv_rank_says_that_a_category_has_no_exits():
    data = with_starts(towns=4).assign(event=lambda d: d.event * (d.town != 2))
    assert "No exit bears on the category '2'" in said(jd.iv_rank(data, **TRIAL, bootstrap=0))


def running_out(exact, n=4000):
    """Temporary spells end by period 2, and nearly all of those who are called up and still wait start in period 3."""
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=n), rng.choice(["called", "normal", "temporary"], n, p=[0.05, 0.7, 0.25])
    start = rng.geometric(1 / (1 + np.exp(2 - 0.4 * x)))
    start = np.where((kind == "called") & (start > 2), np.where(rng.random(n) < 0.97, 3, 99), start)
    time = np.where(kind == "temporary", rng.integers(1, 3, n), rng.geometric(0.1, n))
    time, start = ((each - exact * rng.integers(0, 3, n) / 4) for each in (time, start))
    columns = {"x": x, "kind": kind, "time": time, "event": 1, "start": np.where(start <= time, start, np.nan)}
    return pd.DataFrame(columns | {"entry": 1.0 * ((rng.random(n) < 0.2) & (time > 1))})


@pytest.mark.parametrize("more", [{}, {"support": "minmax"}, {"entry": "entry"}], ids=str)
@pytest.mark.parametrize("exact", [False, True])
def test_a_category_that_has_run_out_is_not_judged_by_the_score_of_the_base(exact, more):
    data = running_out(exact)
    model = COLUMNS | {"treated_at": "start", "period": 1, "starts": [1], "horizon": 4} | more
    formulas = "x + kind", "x + C(kind, base='normal')", "x + C(kind, base='temporary')"
    for errors in (0, 20):
        first, *others = (jd.dynamic_ipw(data, **model, covariates=each, bootstrap=errors) for each in formulas)
        for each in others:
            assert_allclose(each.tidy()[VALUES], first.tidy()[VALUES], atol=2e-3 if errors else 1e-6)
    if not more:
        assert 0 < first.diagnostics["removed_by_support"] <= (data.kind == "called").sum()


@pytest.mark.parametrize("crossed", ["kind", "large"])
def test_the_zeros_of_a_large_category_s_slope_on_the_year_are_no_far_values(crossed):
    data = with_starts(700)
    data = data.assign(kind=np.where(data.town < 8, "old", np.where(data.town < 11, "young", "new")))
    model = COLUMNS | {"treated_at": "start", "period": 4, "starts": [1, 2], "horizon": 3, "bootstrap": 0}
    fits = [
        jd.dynamic_ipw(data.assign(large=1 * (data.town < 8)), **model, covariates=f"{each} * {crossed}").tidy()
        for each in ("x", "year")
    ]
    assert_allclose(*(each[VALUES] for each in fits), atol=1e-6)


@pytest.mark.parametrize("more", [{}, {"support": None}, {"pooled": True}, {"method": "matching"}], ids=str)
def test_starters_whose_category_has_run_out_of_controls_give_a_warning(more):
    rng = np.random.default_rng(0)
    kind, time = rng.choice(["usual", "young"], 4000, p=[0.9, 0.1]), rng.geometric(0.1, 4000)
    start, limit = rng.geometric(0.1, 4000), np.where(kind == "young", 2, 99)
    unseen = (start > limit) & (time > limit)
    data = pd.DataFrame({"kind": kind, "time": np.where(unseen, limit, time), "event": 1 * ~unseen})
    data["start"] = np.where(start <= data.time, start, np.nan)
    model = COLUMNS | {"treated_at": "start", "covariates": "kind", "starts": [1], "bootstrap": 0} | more
    fit, starters = jd.dynamic_ipw(data, **model, horizon=4), data[data.start == 1]
    alone = [((starters.kind == "young") & (starters.time >= period)).mean() for period in (3, 4)]
    assert_allclose(fit.diagnostics["weights"].share_without_controls, [0, 0, *alone])
    assert "run out of controls" in said(fit) and "horizon of at most 2." in said(fit)
    assert "run out" not in said(jd.dynamic_ipw(data, **model, horizon=2))
    assert "run out" not in said(jd.dynamic_ipw(running_out(False), **model, horizon=4))


@pytest.mark.parametrize("changing", [None, "x", "young"])
@pytest.mark.parametrize("deadline", [25, 45, 60])
def test_controls_that_run_out_within_a_period_give_a_warning(deadline, changing):
    rng = np.random.default_rng(0)
    young, time, start = rng.random(3000) < 0.2, rng.geometric(0.005, 3000), rng.geometric(0.01, 3000)
    unseen = young & (np.minimum(start, time) > deadline)
    data = pd.DataFrame({"young": young, "time": np.where(unseen, deadline, time), "event": 1 * ~unseen})
    data = data.assign(start=np.where(start <= data.time, start, np.nan), id=data.index, entry=0)
    starters = data[data.start <= 30]
    rows = pd.concat(
        [
            data.assign(time=data.time.clip(upper=30), event=data.event * (data.time <= 30)),
            data[data.time > 30].assign(entry=30),
        ]
    )
    model = COLUMNS | {"treated_at": "start", "period": 30, "starts": [1], "bootstrap": 0, "support": None}
    model |= {"id": "id", "entry": "entry", "covariates": "young + x" if changing == "x" else "young"}
    if changing == "young":  # One starter leaves the category later on.
        mover = starters.index[starters.young & (starters.time > 60)][0]
        rows["young"] &= ~((rows.id == mover) & (rows.entry == 30)).to_numpy()
    fit = jd.dynamic_ipw(rows.assign(x=rng.normal(size=len(rows))), **model, horizon=2)
    # Those who are censored on the last day of a period were still controls on that day.
    counted_from = {25: [30, 31], 45: [np.inf, 60], 60: [np.inf, np.inf]}[deadline]
    alone = [(starters.young & (starters.time >= day)).mean() for day in counted_from]
    assert_allclose(fit.diagnostics["weights"].share_without_controls, alone)
    assert ("run out" in said(fit)) == (deadline < 60)
    assert ("horizon of at most 1." in said(fit)) == (deadline == 45)


@pytest.mark.parametrize("period", [None, 5])
@pytest.mark.parametrize("cause", ["versus", "entry"])
def test_only_a_start_s_own_controls_count_as_like_its_starters(cause, period):
    rng, steps = np.random.default_rng(0), period or 1
    young, (time, start) = rng.random(6000) < 0.2, rng.geometric(0.1 / steps, (2, 6000))
    entry, more = np.where(rng.random(6000) < 0.3, steps, 0), {"entry": "entry"}
    if cause == "versus":  # The young go on waiting, but can no longer start.
        entry, more, start = 0 * entry, {"versus": 3}, np.where(young & (start > 2 * steps), 999, start)
    # Of the young, only those who entered after the start are still seen waiting in period 3.
    unseen = young & (entry == 0) & (np.minimum(start, time) > 2 * steps) & (cause == "entry")
    data = pd.DataFrame({"young": young, "time": np.where(unseen, 2 * steps, time), "event": ~unseen, "entry": entry})
    data = data.assign(start=np.where(start <= data.time, start, np.nan)).query("time > entry")
    model = COLUMNS | {"treated_at": "start", "covariates": "young", "starts": [1], "period": period, "bootstrap": 0}
    fit, starters = jd.dynamic_ipw(data, **model, **more, horizon=4), data[(data.start <= steps) & (data.entry == 0)]
    alone = [(starters.young & (starters.time > before * steps)).mean() for before in (2, 3)]
    assert_allclose(fit.diagnostics["weights"].share_without_controls, [0, 0, *alone])
    assert "the category '1' of young. Leave those rows out with where=\"young not in [1]\"" in said(fit)
    assert "horizon of at most 2." in said(fit) and ("starts in period 3" in said(fit)) == (cause == "versus")


@pytest.mark.parametrize("who", ["anyone", "the treated"])
def test_a_category_that_is_entered_after_the_start_can_run_out_of_controls(who):
    rng = np.random.default_rng(0)
    time, start = rng.geometric(0.1, (2, 4000))
    sick = (rng.random(4000) < 0.3) & (time > 1) & ((start == 1) | (who == "anyone"))
    start = np.where(sick & (start > 1), 999, start)
    data = pd.DataFrame(
        {"time": time, "start": np.where(start <= time, start, np.nan), "id": range(4000), "x": rng.normal(size=4000)}
    )
    rows = pd.concat(
        [
            data.assign(time=1, event=time == 1, entry=0, sick=0),
            data.assign(event=True, entry=1, sick=1 * sick)[time > 1],
        ]
    )
    model = {"treated_at": "start", "id": "id", "entry": "entry", "covariates": "sick + x", "versus": 3, "bootstrap": 0}
    fit = jd.dynamic_ipw(rows, **COLUMNS, **model, starts=[1], horizon=4)
    alone = [(sick & (time >= period))[start == 1].mean() * (who == "anyone") for period in (3, 4)]
    assert_allclose(fit.diagnostics["weights"].share_without_controls, [0, 0, *alone])
    assert ("the category '1' of sick. Use a horizon of at most 2. Do not use where" in said(fit)) == (who == "anyone")


@pytest.mark.parametrize("seed", [2, 3, 25, 46])
def test_scores_beyond_a_separated_logit_trim_nobody(seed):
    rng = np.random.default_rng(seed)
    x, town = rng.normal(size=500), rng.geometric(0.4, 500).clip(max=5) - 1
    time, start = rng.geometric(0.15, 500), rng.geometric(1 / (1 + np.exp(2.3 - 0.5 * x)))
    data = pd.DataFrame(
        {"x": x, "town": town, "time": time, "event": 1, "start": np.where(start <= time, start, np.nan)}
    )
    model = COLUMNS | {"treated_at": "start", "starts": [1], "horizon": 6, "bootstrap": 0}
    fits = [jd.dynamic_ipw(data, **model, covariates=f"x * C(town, base={k})").tidy() for k in (0, 4)]
    assert_allclose(*(each[VALUES] for each in fits), atol=1e-4)


@pytest.mark.parametrize("sexes", [(0, 1), (1, 2)])
@pytest.mark.parametrize("towns", [4, 12])
def test_an_empty_cell_crossed_with_the_year_is_left_out(sexes, towns):
    data, rng = claimants(n=3000, towns=towns), np.random.default_rng(3)
    data = data.assign(year=rng.integers(2010, 2016, len(data)), sex=rng.choice(sexes, len(data)))
    data = data[(data.town != 2) | (data.sex == sexes[1])]
    formulas = "x + C(town) * sex * year", "x + C(town) * C(sex) * I(year - 2012)"
    plain, coded = (jd.cox(data, **COLUMNS, covariates=each) for each in formulas)
    assert_allclose(*(fit.tidy().query("term == 'x'")[VALUES] for fit in (plain, coded)), rtol=1e-6)
    assert set(plain.diagnostics["aliased"].term) == {"C(town)[T.2]:sex", "C(town)[T.2]:sex:year"}


@pytest.mark.parametrize("gap", [0.3, 0.03, 0.01, 0.003])
def test_starters_are_certain_however_narrow_the_gap_that_separates_them(gap):
    data = with_starts(towns=4)
    for town in (1, 2, 3):
        own = data[data.town == town].sort_values("x").index
        data.loc[own[:-1], "start"] = data.start[own[:-1]].where(data.start[own[:-1]] > 1)
        data.loc[own[-1], ["x", "start"]] = data.x[own[-2]] + gap, 1
    model = COLUMNS | {"treated_at": "start", "starts": [1], "horizon": 2, "bootstrap": 0}
    for formula in ("C(town) * x", "C(town, base=2) * I(10 * x + 40)"):
        with pytest.raises(jd.DataError, match="Perfect separation in period 1"):
            jd.dynamic_ipw(data, **model, covariates=formula)


def test_the_tests_of_censoring_do_not_depend_on_the_coding(monkeypatch):
    data, rng, statistics = with_starts(1500, 8), np.random.default_rng(4), []
    limit = rng.geometric(0.01, len(data))
    data = data.assign(event=data.event * (data.time <= limit), time=np.minimum(data.time, limit))
    data = data.assign(start=data.start.where(data.start < limit))
    spied = "jaxdur.estimators.weighting.drop_out.score_tests.misfit_shows"
    monkeypatch.setattr(spied, lambda *given: statistics[-1].append(given))
    model = COLUMNS | {"treated_at": "start", "starts": [1, 2], "horizon": 8, "bootstrap": 0, "pooled": True}
    for formula in ("C(town) * x", "C(town, base=5) * year"):
        statistics.append([])
        jd.dynamic_ipw(data, **model, covariates=formula)
    assert any(df for _, df, _ in statistics[0])
    assert_allclose(*statistics, rtol=1e-5)


def test_recurrent_events_are_not_sent_to_a_model_that_refuses_them():
    data = claimants(n=4000).assign(time=lambda rows: np.ceil(rows.time / 20), id=np.arange(4000) // 2)
    stop = data.groupby("id").time.cumsum()
    fit = jd.cox(data.assign(entry=stop - data.time, time=stop), **COLUMNS, id="id", entry="entry", covariates="x")
    assert "mph with grouped on each person's first exit" in said(fit)


@pytest.mark.parametrize(
    "formula",
    [
        "I(`a` in ['a', 'ab'])",
        "C(`a`, base='ab') + log(`g`)",
        "I(`g` + gg)",
        "I(`b c d` * `b c`)",
        "C(`class`) * I(`from` > 1)",
        "C(`C`) + C(`g` > 1.5, base=True)",
    ],
)
def test_backticks_change_nothing_but_the_name(formula):
    plain = {"a": "v1", "g": "v2", "b c d": "v3", "b c": "v4", "class": "v5", "from": "v6", "C": "v7"}
    data, rng = claimants()[["time", "event"]], np.random.default_rng(0)
    data = data.assign(**{name: rng.uniform(0.5, 2, len(data)) for name in [*plain, "gg"]})
    data = data.assign(a=rng.choice(["a", "ab", "z"], len(data)), C=data.C.round(), **{"class": data["class"].round()})
    renamed = re.sub("`(.+?)`", lambda match: plain[match[1]], formula)
    fits = (
        jd.cox(data, **COLUMNS, covariates=formula),
        jd.cox(data.rename(columns=plain), **COLUMNS, covariates=renamed),
    )
    assert_allclose(*(fit.tidy()[VALUES] for fit in fits))


@pytest.mark.parametrize("formula", ["C(town):kind", "C(town) * kind", "kind * C(town, base=9)"])
def test_a_cell_that_starts_at_once_is_blamed_without_its_whole_category(formula):
    data, rng = claimants(n=900, towns=3), np.random.default_rng(0)
    start = rng.geometric(np.where(data.kind == "old", 0.1, 0.003))
    data = data.assign(time=data.time + 30, start=np.where(start < data.time + 30, start, np.nan))
    data.loc[:5, "town"], data.loc[:5, "kind"] = 9, ["old"] * 2 + ["new"] * 4
    data.loc[:5, "start"] = [1, 2, 7, np.nan, np.nan, np.nan]
    model = {"treated_at": "start", "period": 30, "starts": [1], "horizon": 2, "bootstrap": 0}
    fit = jd.dynamic_ipw(data, **COLUMNS, covariates=formula, **model)
    assert re.findall(r"due to (.+?) of C\(town.*?\):kind\. ", said(fit)) == ["the cell '9' × 'old'"]


@pytest.mark.parametrize("base", [0, 5])
def test_a_cell_of_takers_is_blamed_alone_where_most_cells_have_none(base):
    data = claimants(n=3000, towns=12)
    everyone = (data.town == 1) & (data.kind == "old")
    data = data.assign(took=everyone | ((data.town == 1) & (data.w > data.w.median())))
    with pytest.raises(jd.DataError, match=r"""where="not \(town == 1 and kind == 'old'\)"""):
        jd.kaplan_meier(data, **COLUMNS, propensity=f"took ~ C(town, base={base}) * kind", target="treated", at=10)


def test_codes_that_are_typed_as_text_warn_when_they_get_one_slope(tmp_path):
    data = claimants().assign(code=lambda d: (100 + d.town).map("{:04}".format), took=lambda d: d.w > 1)
    data.to_parquet(path := tmp_path / "codes.parquet")
    for source in (data, path):
        assert "write C(code)" in said(jd.cox(source, **COLUMNS, covariates="x * code"))
        assert "write C(code)" in said(jd.kaplan_meier(source, **COLUMNS, propensity="took ~ code", at=5))
    for formula in ("C(code)", "I(code)", "log(code)", "town"):
        assert "as text" not in said(jd.cox(data, **COLUMNS, covariates=formula))


def test_a_column_that_is_named_like_a_call_is_not_taken_for_it():
    data = claimants().assign(**{"log(w)": lambda d: d.x, "a~b": lambda d: d.w > 1})
    with pytest.raises(jd.DataError, match=r"write I\(`log\(w\)`\)"):
        jd.cox(data, **COLUMNS, covariates="log( w ) + `log(w)`")
    fits = (jd.cox(data, **COLUMNS, covariates=f"log(w) + {each}") for each in ("I(`log(w)`)", "x"))
    assert_allclose(*(fit.tidy()[VALUES] for fit in fits))
    assert "a~b" in jd.kaplan_meier(data, **COLUMNS, propensity="`a~b` ~ x", at=5).tidy()


@pytest.mark.parametrize(
    ("column", "formula"), [("x:w", "x * w + {}"), ("x:w", "x:w:year + {}:year"), ("C(town)[T.1]", "C(town) + {}")]
)
def test_a_column_that_is_named_like_a_term_gets_a_name_of_its_own(column, formula):
    data = claimants().assign(year=lambda d: d.index % 7, **{column: lambda d: np.sin(d.index)})
    fits = [jd.cox(data, **COLUMNS, covariates=formula.format(each)) for each in (f"`{column}`", f"I(`{column}`)")]
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits))
    pd.testing.assert_frame_equal(*(fit.predict(data[:2], at=5) for fit in fits))


@pytest.mark.parametrize("kind", ["frame", "csv"])
def test_one_column_does_not_serve_two_names_in_silence(kind, tmp_path):
    def given(frame):
        return saved_as(frame, kind, tmp_path)

    data = claimants().assign(X=lambda d: d.w, d=lambda d: d.event)
    fit = jd.cox(given(data), **COLUMNS, covariates="x + X")
    assert "both stand for" not in said(fit)
    with pytest.warns(jd.EstimationWarning, match="The names 'x' and 'X' both stand for the column 'x'"):
        fit.predict(given(pd.DataFrame({"x": [1.0], "other": 0})), at=5)
    assert "'d' and 'D' both stand for" in said(jd.kaplan_meier(given(data), time="time", event="d", by="D"))
    assert "both stand for" not in said(jd.kaplan_meier(given(data), time="TIME", event="D"))


@pytest.mark.parametrize("formula", ["x + {}", "{}", "{0} * C(region) + I({0} * x)", "{} - 1"])
def test_a_column_that_is_named_1_is_not_the_constant(formula):
    data = claimants().assign(**dict.fromkeys(["1", "one"], lambda d: d.w))
    first, second = (jd.cox(data, **COLUMNS, covariates=formula.format(each)).tidy() for each in ("`1`", "one"))
    assert_allclose(first[VALUES], second[VALUES])
    assert list(first.term.str.replace("`", "")) == list(second.term.str.replace("one", "1"))


@pytest.mark.parametrize("by", [None, "half"])
@pytest.mark.parametrize("values", [1234567890123450.0 + np.arange(3), [0.1, 0.3, 0.1 + 0.2]], ids=["ids", "noise"])
def test_categories_that_agree_to_15_digits_stay_apart(values, by):
    data = claimants().assign(k=lambda d: d.town % 3, half=lambda d: d.index % 2)
    data["near"] = np.array(values)[data.k]
    plain, near = (jd.cox(data, **COLUMNS, covariates=f"C({each})", by=by) for each in ("k", "near"))
    assert near.tidy().term.nunique() == 2
    expected = plain.predict({"k": [2, 1, 0]}, at=5)
    pd.testing.assert_frame_equal(near.predict({"near": values[::-1]}, at=5), expected)
    pd.testing.assert_frame_equal(near.predict({"near": values[2]}, at=5), plain.predict({"k": 2}, at=5))
    with pytest.raises(jd.DataError, match="no category"):
        near.predict({"near": values[2] + 1}, at=5)


@pytest.mark.parametrize(
    ("first", "asked", "codes", "doubt"),
    [
        (2018, [2019, 2020], [2, 3], None),
        (2018, [1, 3], [1, 3], None),
        (0, [1, 2], [1, 2], "codes"),
        (0, [0, 1], [1, 2], "labels"),
    ],
)
def test_profiles_may_hold_value_labels_that_are_digits(first, asked, codes, doubt, tmp_path):
    data = claimants().assign(k=lambda d: 1 + d.town % 3)[["time", "event", "k"]]
    data.to_stata(path := tmp_path / "a.dta", value_labels={"k": {code: str(first + code - 1) for code in (1, 2, 3)}})
    fit, expected = jd.cox(path, **COLUMNS, covariates="k"), jd.cox(data, **COLUMNS, covariates="C(k)")
    pd.DataFrame({"k": asked}).to_csv(file := tmp_path / "profiles.csv")
    labels = {"k": [str(first + code - 1) for code in codes]}
    for profiles in ({"k": asked}, file, labels):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_allclose(fit.predict(profiles, at=5)[VALUES], expected.predict({"k": codes}, at=5)[VALUES])
        read_as = re.findall(r"read as (\w+)", " ".join(str(each.message) for each in caught))
        assert read_as == ([doubt] if doubt and profiles is not labels else [])


def test_an_infinite_coefficient_is_not_said_to_have_too_small_an_error():
    data = claimants().assign(rare=lambda d: np.where(d.index < 2, "rare", "common"))
    fit = jd.cox(data.assign(event=data.event * (data.index >= 2)), **COLUMNS, covariates="x + rare", weights="w")
    assert "runs to infinity" in said(fit) and "rest on few" not in said(fit)


def saved_as(data, kind, folder):
    if kind == "frame":
        return data
    data.to_csv(path := folder / "data.csv", index=False)
    return path


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["frame", "text", "csv"])
@pytest.mark.parametrize("term", ["firm == {}", "firm == '{}'", "firm.isin([{}])", "firm % 10 == 2", "firm == former"])
def test_long_codes_keep_their_digits_in_formulas_and_profiles(term, kind, gaps, tmp_path):
    code, data = 556012579012345672, claimants()
    data = data.assign(firm=(code - 1 + data.town % 3).astype("Int64"), former=code, own=1 * (data.town % 3 == 1))
    data.loc[data.index < 5 * gaps, "firm"] = pd.NA
    expected = jd.cox(data.dropna(), **COLUMNS, covariates="own + x")

    def given(frame):
        return frame.astype({"firm": "string"}) if kind == "text" else saved_as(frame, kind, tmp_path)

    fit = jd.cox(given(data), **COLUMNS, covariates=f"I({term.format(code)}) + x", missing="drop")
    assert_allclose(fit.tidy()[VALUES], expected.tidy()[VALUES])
    assert_allclose(fit.predict(given(data[5:15]), at=5)[VALUES], expected.predict(data[5:15], at=5)[VALUES])


def test_long_codes_with_a_decimal_point_are_not_compared_by_their_roundings(tmp_path):
    path = saved_as(
        claimants().assign(firm=lambda d: (d.town % 3).map("55601257901234567{}.0".format)), "csv", tmp_path
    )
    with pytest.raises(jd.DataError, match="too long to be read as numbers"):
        jd.cox(path, **COLUMNS, covariates="I(firm == 556012579012345671)")
    assert len(jd.cox(path, **COLUMNS, covariates="x + log(firm) : w", where="firm != 1e20").tidy()) == 2


def test_codes_beyond_64_bits_need_quotation_marks(tmp_path):
    data = claimants().assign(firm=lambda d: "1234567890123456789012" + (d.town % 3).astype(str))
    path, code = saved_as(data, "csv", tmp_path), "12345678901234567890121"
    for term in (f"firm == {code}", "firm % 10"):
        with pytest.raises(jd.DataError, match="too long to be read as numbers"):
            jd.cox(path, **COLUMNS, covariates=f"I({term})")
    fits = (jd.cox(path, **COLUMNS, covariates=f"I({term})") for term in (f"firm == '{code}'", "town % 3 == 1"))
    assert_allclose(*(fit.tidy()[VALUES] for fit in fits))


@pytest.mark.parametrize("codes", [[1, 2, 3], [1, 3, 4]], ids=["both used", "one used"])
def test_codes_that_share_a_value_label(codes, tmp_path):
    data = claimants().assign(k=lambda d: np.array(codes)[d.town % 3])[["time", "event", "k"]]
    data.to_stata(path := tmp_path / "a.dta", value_labels={"k": {1: "low", 2: "low", 3: "high", 4: "other"}})
    fit, plain = jd.cox(path, **COLUMNS, covariates="k"), jd.cox(data, **COLUMNS, covariates="C(k)")
    assert_allclose(*(each.predict({"k": codes}, at=5)[VALUES] for each in (fit, plain)))
    low = (jd.kaplan_meier(path, **COLUMNS, where=each, at=5).tidy() for each in ("k == 'low'", "k < 3"))
    pd.testing.assert_frame_equal(*low)
    exits = (
        jd.kaplan_meier(path, time="time", event="k", event_value=each, at=5)
        for each in ("low", codes[: 2 if 2 in codes else 1])
    )
    pd.testing.assert_frame_equal(*(each.tidy() for each in exits))
    if 2 in codes:
        with pytest.raises(jd.DataError, match=r"'low \(1\)' or 'low \(2\)'"):
            fit.predict({"k": "low"}, at=5)


def test_a_few_profiles_in_a_text_file_are_text_where_the_data_were(tmp_path):
    data = claimants().assign(
        code=lambda d: np.where(d.town % 2, "0180", "1280"), land=lambda d: np.where(d.w > 1, "NA", "SE")
    )
    path = tmp_path / "profiles.csv"
    for code in ("1280", "0180"):
        fit = jd.cox(data, **COLUMNS, covariates=f"I(code == '{code}') + C(land)")
        path.write_text('code,land\n1280,"NA"\n')
        pd.testing.assert_frame_equal(fit.predict(path, at=5), fit.predict({"code": "1280", "land": "NA"}, at=5))
    path.write_text("code,land\n180,SE\n")
    with pytest.raises(jd.DataError, match="holds numbers"):
        fit.predict(path, at=5)


def test_rare_categories_do_not_hide_a_slope_that_rests_on_few_clusters():
    data = claimants().assign(office=lambda d: d.index % 60, rare=lambda d: d.office.clip(56))
    data["wealth"] = np.where(data.office == 0, 300, 1) * data.w
    words = said(jd.cox(data, **COLUMNS, covariates="wealth + C(rare)", cluster="office"))
    assert "lie in few clusters" in words and "in effect: 'wealth' on" in words
    assert "'C(rare)[T.57]' on " in said(jd.cox(data, **COLUMNS, covariates="C(rare)", cluster="office"))


@pytest.mark.parametrize("model", [{"covariates": "k"}, {"covariates": "x", "stratify": "k"}], ids=str)
def test_a_flag_in_a_profile_may_have_any_of_its_spellings(model, tmp_path):
    fit = jd.cox(saved_as(claimants().assign(k=lambda d: d.w > 1), "csv", tmp_path), **COLUMNS, **model)
    expected = fit.predict({"k": ["True", "False"], "x": 0}, at=5)
    assert expected.estimate[0] != expected.estimate[3]
    for spelling in ([1, 0], [1.0, 0.0], ["yes", "no"], ["true", "FALSE"]):
        pd.testing.assert_frame_equal(fit.predict({"k": spelling, "x": 0}, at=5), expected)
    with pytest.raises(jd.DataError, match="The model has no"):
        fit.predict({"k": 2, "x": 0}, at=5)


@pytest.mark.parametrize("model", [{"covariates": "C(k)"}, {"covariates": "x", "stratify": "k"}], ids=str)
def test_value_labels_of_the_profiles_alone_do_not_replace_the_codes(model, tmp_path):
    data = claimants().assign(k=lambda d: 1 + d.town % 3)
    fit, profiles, path = jd.cox(data, **COLUMNS, **model), pd.DataFrame({"k": [2, 3], "x": 0.0}), tmp_path / "a.dta"
    profiles.to_stata(path, value_labels={"k": {2: "one", 3: "two"}})
    pd.testing.assert_frame_equal(fit.predict(path, at=5), fit.predict(profiles, at=5))
    worded = jd.cox(data.assign(k=data.k.map({1: "none", 2: "one", 3: "two"})), **COLUMNS, **model)
    assert_allclose(worded.predict(path, at=5)[VALUES], fit.predict(profiles, at=5)[VALUES])
    profiles.to_stata(path, value_labels={"k": {2: "1", 3: "2"}})
    with pytest.warns(jd.EstimationWarning, match="so the codes are used"):
        pd.testing.assert_frame_equal(fit.predict(path, at=5), fit.predict(profiles, at=5))


def test_small_cells_of_fixed_effects_do_not_decide_the_warning_of_proportional_hazards():
    rng, name = np.random.default_rng(0), "proportional hazards apart from fixed effects"
    data = pd.DataFrame({"time": rng.exponential(size=3000), "event": 1, "x": rng.normal(size=3000)})
    even, skewed = (
        jd.cox(data.assign(k=k), **COLUMNS, covariates="C(k) + x").diagnostics["tests"].test.tolist()
        for k in (data.index % 10, np.where(data.index < 8, 10, data.index % 10))
    )
    assert name in skewed and name not in even


def test_predict_does_not_offer_options_that_it_lacks():
    fit = jd.cox(claimants(), **COLUMNS, covariates="log(w)")
    with pytest.raises(jd.DataError, match="change the profiles themselves"):
        fit.predict({"w": 0}, at=5)
    with pytest.raises(jd.DataError, match=r"no column 'w' in the profiles(?!.*themselves)"):
        fit.predict({"x": 0}, at=5)


def test_dates_in_a_text_file_warn_when_each_gets_a_coefficient(tmp_path):
    claimants().assign(began=lambda d: (1 + d.town).map("2020-03-{:02}".format)).to_csv(path := tmp_path / "a.csv")
    assert "write C(began)" in said(jd.cox(path, **COLUMNS, covariates="x + began"))
    assert "holds dates" not in said(jd.cox(path, **COLUMNS, covariates="kind + C(began)"))


def test_the_reference_arm_of_a_propensity_score_may_be_named_by_its_label(tmp_path):
    data = claimants().assign(took=lambda d: 1 * (d.w > 1))
    data.to_stata(path := tmp_path / "a.dta", value_labels={"took": {0: "control", 1: "course"}})
    model = COLUMNS | {"propensity": "took ~ x", "at": 5}
    for label, code in (("control", 0), ("course", 1)):
        found = jd.kaplan_meier(path, **model, reference=label).tidy()
        assert_allclose(found[VALUES], jd.kaplan_meier(data, **model, reference=code).tidy()[VALUES])


def test_the_cure_for_a_category_of_time_spans_can_be_pasted():
    data = claimants().assign(wait=lambda d: pd.to_timedelta(d.town, "D"), event=lambda d: d.event * (d.town != 5))
    cure = re.search('where="(.+?)"', said(jd.cox(data, **COLUMNS, covariates="C(wait)")))[1]
    fits = (jd.cox(data, **COLUMNS, covariates="C(wait)", where=each) for each in (cure, "town != 5"))
    assert_allclose(*(fit.tidy()[VALUES] for fit in fits))


def test_a_control_has_no_weight_to_speak_of_after_it_was_censored():
    data, rng = with_starts(towns=3), np.random.default_rng(3)
    limit = rng.geometric(0.02, len(data))
    data = data.assign(event=data.event * (data.time <= limit), time=np.minimum(data.time, limit))
    data["start"] = data.start.where(data.start < data.time)
    data.loc[0, ["town", "time", "event", "start"]] = 9, 11, 0, np.nan
    model = {"treated_at": "start", "period": 10, "starts": [1], "horizon": 2, "bootstrap": 0}
    fit = jd.dynamic_ipw(data, **COLUMNS, **model, covariates="x", censoring="C(town)")
    assert fit.diagnostics["weights"].largest_share.max() < 0.05 and "One control carries" not in said(fit)
