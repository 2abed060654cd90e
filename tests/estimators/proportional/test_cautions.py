"""Results that would mislead without a warning, and the cures that the warnings offer."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.support import rows

COLUMNS = {"time": "time", "event": "event", "covariates": "x"}


def weibull(shape, scale, n=30_000, frailty=0):
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=n), rng.gamma(1 / frailty, frailty, n) if frailty else 1
    time = scale * (rng.exponential(size=n) / (v * np.exp(0.5 * x))) ** (1 / shape)
    return pd.DataFrame({"x": x, "time": time, "event": 1, "region": rng.choice(["north", "south"], n)})


def predicted(fit, profile, at):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fit.predict(profile, at=at).set_index("term"), " ".join(str(each.message) for each in caught)


def test_an_average_that_is_not_the_hazard_at_its_time_gives_a_warning():
    fit = jd.cox(weibull(0.7, 200), **COLUMNS)
    assert "hazard at 365 is the average since 30" in predicted(fit, {"x": 0}, [30, 365])[1]
    table, said = predicted(fit, {"x": 0}, [335, 365])
    assert "hazard at 365" not in said
    assert table.estimate["hazard"].iloc[1] == pytest.approx(0.7 / 200 * (365 / 200) ** -0.3, rel=0.1)


@pytest.mark.parametrize("step", [1e-6, 30])
def test_a_flat_hazard_gives_none(step):
    data = weibull(1, 200).assign(time=lambda d: np.ceil(d.time / step) * step)
    assert not predicted(jd.cox(data, **COLUMNS), {"x": 0}, [30, 60, 360])[1]


@pytest.mark.parametrize("split", ["stratify", "by"])
def test_predictions_across_durations_with_nobody_at_risk_give_a_warning(split):
    data = weibull(1, 300).assign(entry=lambda d: 200.0 * (d.index % 2))
    cut = (data.region == "south") & (data.entry == 0) & (data.time > 100)
    data = data.assign(time=data.time.mask(cut, 100), event=~cut).query("entry < time")
    fit = jd.cox(data, entry="entry", **{split: "region"}, **COLUMNS)
    assert fit.diagnostics["gaps"][["low", "high"]].to_numpy().tolist() == [[100, 200]]
    said = predicted(fit, {"x": 0, "region": ["north", "south"]}, 365)[1]
    assert "Nobody is at risk from 100 until later spells enter at 200" in said
    assert ("profile 1" if split == "stratify" else "region = south") in said
    assert "Nobody" not in predicted(fit, {"x": 0, "region": "south"}, 100)[1]
    assert ("Nobody" in predicted(fit, {"x": 0, "region": "north"}, 365)[1]) == (split == "by")


@pytest.mark.parametrize("late", ["north", "south"])
def test_predictions_say_when_a_stratum_is_first_seen(late, tmp_path):
    data = weibull(1, 300).assign(entry=lambda d: 90.0 * (d.region == late)).query("entry < time")
    jd.cox(data, entry="entry", stratify="region", **COLUMNS).save(tmp_path / "fit.jaxdur")
    for region in ("north", "south"):
        said = predicted(jd.load(tmp_path / "fit.jaxdur"), {"x": 0, "region": region}, 60)[1]
        assert ("Nobody enters before 90" in said) == (region == late)


def test_a_weibull_on_whole_days_warns_even_where_ties_are_light():
    data = weibull(0.5, 10_000, 60_000, frailty=0.5).assign(event=lambda d: d.time <= 5000)
    data, model = data.assign(time=np.ceil(data.time).clip(upper=5000)), {"baseline": "weibull", "frailty": "gamma"}
    plain, cured = (jd.mph(data, grouped=width, **model, **COLUMNS) for width in (None, 1))
    shapes = [rows(fit, "baseline_shape").iloc[0] for fit in (plain, cured)]
    assert shapes[0].estimate - 0.5 > 4 * shapes[0].std_error and "pass grouped=1" in str(plain.diagnostics["warnings"])
    assert abs(shapes[1].estimate - 0.5) < 3 * shapes[1].std_error and not cured.diagnostics["warnings"]
    rising = weibull(2, 1000).assign(time=lambda d: np.ceil(d.time))
    assert not jd.mph(rising, baseline="weibull", **COLUMNS).diagnostics["warnings"]


@pytest.mark.parametrize("by", [None, "region"])
def test_survival_after_recurrent_events_gives_a_warning(by):
    first = weibull(1, 200, 500).assign(id=range(500), entry=0.0)
    rows_of_all = pd.concat([first, first.assign(entry=first.time, time=first.time + 50, event=0)])
    for data, recurrent in ((first, False), (rows_of_all, True)):
        fit = jd.cox(data, id="id", entry="entry", by=by, **COLUMNS)
        assert ("events are recurrent" in predicted(fit, {"x": 0}, 30)[1]) == recurrent
