import numpy as np
import pandas as pd
import pytest

import jaxdur as jd

DATED = {"origin": "began", "time": "ended"}


def times(began, ended, **more):
    table = jd.kaplan_meier(pd.DataFrame({"began": began, "ended": ended}), **DATED | more).tidy()
    return table.time[table.term == "survival"].tolist()


def test_timestamps_that_lie_equally_far_apart_are_tied():
    began = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(40) * 3671.123, unit="s")
    assert times(began, began + pd.to_timedelta([31, 99] * 20, unit="h")) == [31 / 24, 99 / 24]


@pytest.mark.parametrize(
    ("began", "ended", "hours"),
    [
        (pd.Timestamp("2022-05-10", tz="Asia/Tokyo"), pd.Timestamp("2022-05-10 16:00", tz="UTC"), 25),
        ("2022-05-10T00:00:00+09:00", "2022-05-10 16:00Z", 25),
        (pd.Timestamp("2022-03-26 12:00", tz="Europe/Berlin"), "2022-03-27 12:00", 23),
        ("2022-05-10 00:00+09:00", "2022-05-10 16:00", 16),
        ("5/13/2022 9:00 AM", "5/13/2022 12:30 PM", 3.5),
        ("10may2022 08:00:00", "10MAY2022:20:00:00", 12),
    ],
)
def test_zones_and_times_of_day(began, ended, hours):
    assert times([began], [ended]) == [pytest.approx(hours / 24)]


def test_local_midnights_are_calendar_days_across_a_change_of_clocks():
    began = pd.date_range("2022-03-15", periods=20, tz="Europe/Berlin")
    assert times(began, began + pd.DateOffset(days=7)) == [7]


@pytest.mark.parametrize("end", ["9999-12-31", "31/12/9999", "99991231", "9999-99-99", "2999-12-31", "2099-12-31"])
def test_a_far_date_is_an_open_spell(end):
    assert times(["2020-01-01"] * 2, ["2020-01-11", end], observed_until="2020-12-31") == [10, 365]
    with pytest.raises(jd.DataError, match=r"'ended' marks an open spell.*observed_until"):
        times(["2020-01-01"] * 2, ["2020-01-11", end], missing="drop")


def test_the_last_observed_day_counts_whole():
    data = pd.DataFrame({"began": "2020-12-01 12:00", "ended": ["2020-12-31 23:59", "2021-01-01 00:00", None]})
    table = jd.kaplan_meier(data, observed_until="2020-12-31", **DATED).tidy()
    assert table.time[1] == 30.5 and table.estimate[1] == pytest.approx(2 / 3)
    assert times(data.began, data.ended, observed_until="2020-12-31 12:00") == [30]


@pytest.mark.parametrize(
    ("began", "ended", "more", "expected"),
    [
        ("2020-01", "2020-03", {"unit": "months"}, 2),
        ("2020m1", "2021m7", {"unit": "years"}, 1.5),
        ("JAN2020", "MAR2020", {}, 60),
        ("2019q4", "2020q2", {"unit": "months"}, 6),
        ("2019w51", "2020w2", {"unit": "weeks"}, 3),
        ("01.2020", "10.2020", {"date_format": "%m.%Y"}, 274),
        (202001, 202010, {"date_format": "%Y%m", "unit": "months"}, 9),
        (pd.Period("2020-01"), pd.Period("2020-03"), {"unit": "months"}, 2),
        ("2020-01", None, {"unit": "months", "observed_until": "2020-12-31"}, 11),
    ],
)
def test_dates_without_a_day(began, ended, more, expected):
    assert times([began], [ended], **more) == [expected]


@pytest.mark.parametrize("written", [lambda spans: spans, lambda spans: spans.astype(str), lambda s: s.astype(object)])
def test_time_spans_are_durations(written):
    data = pd.DataFrame({"t": written(pd.Series(pd.to_timedelta([84, 168], unit="h"))), "e": 1})
    assert jd.kaplan_meier(data, time="t", event="e", unit="weeks").tidy().time[:2].tolist() == [0.5, 1]
    assert jd.kaplan_meier(data, time="t", event="e", where="t > '4 days'").tidy().time[0] == 7
    with pytest.raises(jd.DataError, match="at must be a number"):
        jd.kaplan_meier(data, time="t", event="e", at=np.array([5], "m8[ns]"))


@pytest.mark.parametrize("word", ["pending", "#N/A", "2020-13-45", "0"])
def test_text_in_a_column_of_treatment_dates_is_never_read_as_untreated(word):
    data = pd.DataFrame({"began": "2020-01-01", "ended": "2020-06-01", "course": ["2020-02-01"] * 200 + [None, word]})
    with pytest.raises(jd.DataError, match=f"'course' .* '{word}' in the row with index 201"):
        jd.mph(data, treated_at="course", **DATED)


def test_a_number_of_days_may_stand_beside_dates_but_a_serial_date_may_not():
    data = pd.DataFrame({"began": "2020-01-01", "days": [10, 20], "seen": "2020-01-06", "e": 1})
    model = {"origin": "began", "time": "days", "entry": "seen", "event": "e"}
    assert jd.kaplan_meier(data, **model).tidy().estimate[0] == 0.5
    with pytest.raises(jd.DataError, match="'days' is not a date"):
        jd.kaplan_meier(data.assign(days=[43840, 43850]), **model)
    with pytest.raises(jd.DataError, match=r"'seen' .* start dates in origin"):
        jd.kaplan_meier(data, **model | {"origin": None})
