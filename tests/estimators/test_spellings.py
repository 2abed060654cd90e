"""Every estimator gives the same answer for the same spells, however they are written."""

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.api.registry import ESTIMATORS

N, REFORM = 2400, pd.Timestamp("2019-06-03")
DAYS_IN = {"days": 1, "weeks": 7, "months": 30.4375, "years": 365.25}
DURATIONS = ["time", "entry", "treated_at", "exposed_at", "censor_at"]
TIMED = {
    "at",
    "start",
    "stop",
    "bandwidth",
    "bandwidths",
    "cuts",
    "grouped",
    "period",
    "t0",
    "horizons",
    "cohort_width",
}
TIMED |= {"restricted_mean", "placebo", "comparison_width", "treated_until", "effect_cuts"}
TRIAL = {"assigned": "assigned", "treated": "treated", "censor_at": "censor_at", "covariates": "x"}
CALLS = [
    ("cox", {"covariates": "x", "treated_at": "treated_at"}),
    ("kaplan_meier", {"entry": "entry", "by": "assigned", "median": True, "restricted_mean": 140}),
    ("kernel_hazard", {"entry": "entry"}),
    ("kernel_hazard", {"start": 14, "stop": 126, "bandwidth": 7, "at": [14, 70, 126]}),
    ("bandwidth_search", {"criterion": "cv", "at": [14, 70], "bandwidths": [14, 21, 28]}),
    ("mph", {"covariates": "x", "treated_at": "treated_at", "cuts": [28, 70], "grouped": 7}),
    ("two_stage_rank", {"cuts": [28, 70], "treated_until": 77, **TRIAL}),
    ("iv_rank", {"grouped": 7, **TRIAL}),
    ("dynamic_ipw", {"treated_at": "treated_at", "covariates": "x", "period": 14, "horizon": 3, "bootstrap": 0}),
    (
        "policy_discontinuity",
        {"exposed_at": "exposed_at", "t0": 70, "cohort_width": 14, "horizons": [7, 28], "placebo": 35},
    ),
    (
        "policy_discontinuity",
        {"exposed_at": "exposed_at", "t0": 70, "cohort_width": 21, "comparison": "before", "bandwidth": 14},
    ),
    (
        "dynamic_iv",
        {"offered_at": "exposed_at", "treated": "treated", "t0": 70, "cohort_width": 14, "comparison_width": 49},
    ),
]


def register(seed):
    rng = np.random.default_rng(seed)
    assigned, x, limit = rng.integers(0, 2, N), rng.integers(-2, 3, N), rng.choice([182, 364], N)
    treated = assigned * (rng.random(N) < 0.7)
    duration, start = rng.geometric(0.01 * np.exp(0.2 * x + 0.3 * treated)), rng.geometric(0.008, N)
    time = np.minimum(duration, limit)
    columns = {"time": time, "event": 1 * (duration <= limit), "assigned": assigned, "treated": treated, "x": x}
    columns |= {"entry": np.floor(time * rng.random(N) * (rng.random(N) < 0.3)), "censor_at": limit}
    columns |= {"treated_at": np.where(start < time, start, np.nan), "exposed_at": 7 * rng.integers(5, 25, N)}
    once = pd.DataFrame(columns)
    return pd.concat([once, once[: N // 3]], ignore_index=True)


def in_unit(data, unit, stored=lambda values: values):
    return data.assign(**{name: stored(data[name] / DAYS_IN[unit]) for name in DURATIONS}), unit, {}


def dated(data, unit, timestamps=False):
    began = REFORM - pd.to_timedelta(data.exposed_at, unit="D")
    if timestamps:
        began = (began + pd.to_timedelta(np.arange(len(data)) * 37.5, unit="s")).dt.tz_localize("Asia/Tokyo")
    dates = {name: began + pd.to_timedelta(data[name], unit="D") for name in DURATIONS}
    if timestamps:
        dates["time"] = dates["time"].dt.tz_convert("America/New_York")
    return data.assign(began=began, **dates), unit, {"origin": "began", "unit": unit}


def saved(spelling, path, **options):
    data, unit, more = spelling
    write = {".csv": data.to_csv, ".parquet": data.to_parquet, ".dta": data.to_stata, ".xlsx": data.to_excel}
    write[path.suffix](path, **options)
    return path, unit, more


def counted(data):
    return data.value_counts(dropna=False).reset_index(name="n"), "days", {"counts": "n"}


def single(values):
    return values.astype("float32")


SPELLINGS = {
    "weeks": lambda data, _: in_unit(data, "weeks"),
    "months": lambda data, _: in_unit(data, "months"),
    "years, from ages": lambda data, _: in_unit(data, "years", lambda t: (t + 40 + data.x) - (40 + data.x)),
    "float32": lambda data, _: in_unit(data, "years", single),
    "rounded months": lambda data, _: in_unit(data, "months", lambda t: t.round(2)),
    "dates": lambda data, _: dated(data, "weeks"),
    "timestamps": lambda data, _: dated(data, "months", timestamps=True),
    "time spans": lambda data, _: (
        in_unit(data, "days", lambda t: pd.to_timedelta(t, unit="D"))[0],
        "years",
        {"unit": "years"},
    ),
    "shuffled": lambda data, _: in_unit(data.sample(frac=1, random_state=0), "days"),
    "counts": lambda data, _: counted(data),
    "csv": lambda data, folder: saved(dated(data, "years"), folder / "a.csv", date_format="%d/%m/%Y"),
    "csv of float32": lambda data, folder: saved(
        in_unit(data, "weeks", single), folder / "b.csv", sep=";", decimal=","
    ),
    "parquet": lambda data, folder: saved(dated(data, "days", timestamps=True), folder / "a.parquet"),
    "stata": lambda data, folder: saved(in_unit(data, "months", single), folder / "a.dta"),
    "excel": lambda data, folder: saved(dated(data, "months"), folder / "a.xlsx"),
}


@pytest.fixture(scope="module", params=[0])
def written(request, tmp_path_factory):
    data, folder = register(request.param), tmp_path_factory.mktemp("spellings")
    return data, {name: spell(data, folder) for name, spell in SPELLINGS.items()}


def in_days(name, arguments, data, unit, more):
    """Estimates and errors with their index, converted back to days."""
    days = DAYS_IN[unit]
    timed = {key: np.divide(value, days).tolist() for key, value in arguments.items() if key in TIMED}
    table = getattr(jd, name)(data, time="time", event="event", **arguments | timed | more).tidy()
    power = np.select(
        [
            table.term.str.match(r"(placebo_)?hazard(?!_ratio)|criterion"),
            table.term.str.match("median|(average_)?restricted"),
        ],
        [-1, 1],
    )
    values = table[["estimate", "std_error"]].mul(days ** (power * (1 + (table.term == "criterion")) * 1.0), axis=0)
    values.loc[table.term.str.startswith("baseline") & (name != "iv_rank"), "estimate"] -= np.log(days)
    index = table.filter(["start", "time", "horizon", "bandwidth", "placebo"]) * (1 if name == "dynamic_ipw" else days)
    return pd.concat([index, values], axis=1)


@pytest.mark.parametrize(("name", "arguments"), CALLS, ids=[name for name, _ in CALLS])
def test_the_same_spells_give_the_same_answer(written, name, arguments):
    data, spellings = written
    expected = in_days(name, arguments, data, "days", {})
    assert expected.estimate.notna().mean() > 0.9
    for spelling, each in spellings.items():
        found = in_days(name, arguments, *each)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12, check_dtype=False, obj=spelling)


def test_every_estimator_is_among_the_calls():
    assert {name for name, _ in CALLS} == ESTIMATORS.keys()
