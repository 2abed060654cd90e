import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdur as jd
from tests.conftest import ROOT

COLUMNS = {"time": "time", "event": "event"}


def fits_one_screen(fit):
    lines = str(fit).splitlines()
    return len(lines) <= 40 and max(map(len, lines)) <= 100


def cells(fit, stub):
    line = next(line for line in str(fit).splitlines() if line.startswith(stub))
    return re.split(r"\s{2,}", line)[1:]


def test_each_estimator_prints_as_pinned(each_fit):
    pinned = ROOT / "tests" / "results" / "printed" / f"{each_fit.metadata['estimator']}.txt"
    assert f"{each_fit}\n" == pinned.read_text("utf-8")
    assert fits_one_screen(each_fit)


@pytest.mark.parametrize("groups", [2, 8, 60])
@pytest.mark.parametrize("estimator", [jd.kaplan_meier, jd.kernel_hazard, jd.cox])
def test_many_groups_with_long_labels_fit_one_screen(spells, estimator, groups):
    spells["office"] = "Employment office of the north-western district, number " + (spells.index % groups).astype(str)
    more = {jd.cox: {"covariates": "age"}, jd.kernel_hazard: {"bandwidth": 10}}.get(estimator, {})
    fit = estimator(spells, by="office", **COLUMNS, **more)
    assert fits_one_screen(fit) and "tidy()" in str(fit)


def test_many_terms_fit_one_screen_and_the_rest_are_counted(spells):
    fit = jd.cox(spells, covariates="age + C(firm)", **COLUMNS)
    shown = sum(line.startswith(("age", "C(firm)")) for line in str(fit).splitlines())
    assert fits_one_screen(fit) and f"{100 - shown} more" in str(fit)


def test_curves_are_printed_at_round_times_with_those_at_risk(spells):
    fit, line = jd.kaplan_meier(spells, by="arm", **COLUMNS), "Survival at 10"
    assert str(fit).splitlines()[5].startswith(line)
    expected = []
    for arm, row in (
        jd.kaplan_meier(spells, by="arm", at=10, **COLUMNS).tidy().query("term == 'survival'").groupby("arm")
    ):
        at_risk = ((spells.arm == arm) & (spells.time >= 10)).sum()
        expected += [
            f"{row.estimate.item():.3f}",
            f"[{row.conf_low.item():.3f}, {row.conf_high.item():.3f}]",
            f"{at_risk}",
        ]
    assert cells(fit, line) == expected


def test_restricted_means_share_one_horizon(spells):
    spells = spells[(spells.arm == "a") | (spells.time < 40)]
    horizon = spells.query("arm == 'b'").time.max()
    means = (
        jd.kaplan_meier(spells, by="arm", restricted_mean=horizon, **COLUMNS).tidy().query("term == 'restricted_mean'")
    )
    shown = cells(jd.kaplan_meier(spells, by="arm", **COLUMNS), f"Restricted mean to {horizon:g}")
    assert list(map(float, shown)) == pytest.approx(means.estimate.tolist(), abs=0.05)


def test_decimals_follow_the_error_and_line_up(spells):
    fit = jd.cox(spells.assign(seconds=spells.age * 3e5), covariates="arm + seconds", **COLUMNS)
    row = fit.tidy().iloc[1]
    assert list(map(float, cells(fit, "seconds")[:2])) == pytest.approx(
        [row.estimate, row.std_error], abs=row.std_error / 20
    )
    assert len({line.index(".", 9) for line in str(fit).splitlines() if line.startswith(("arm[", "seconds"))}) == 1
    assert "0.000 (0.000)" not in jd.compare([fit])


def test_tests_and_ratios_come_on_request(spells):
    fit = jd.cox(spells, covariates="arm + age", **COLUMNS)
    plain, table = fit.tidy(), fit.tidy(tests=True, ratios=True)
    pd.testing.assert_frame_equal(table[plain.columns], plain)
    assert list(table.columns[len(plain.columns) :]) == ["z", "p_value", "hazard_ratio", "ratio_low", "ratio_high"]
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(abs(plain.estimate / plain.std_error)))
    np.testing.assert_allclose(table.iloc[:, -3:], np.exp(plain[["estimate", "conf_low", "conf_high"]]))
    assert jd.kaplan_meier(spells, at=5, **COLUMNS).tidy(tests=True).p_value.isna().all()


def test_a_faster_clock_is_a_time_ratio_below_one(spells):
    row = jd.iv_rank(spells, covariates="arm", grouped=1, recensor=False, **COLUMNS).tidy(ratios=True).iloc[0]
    expected = np.exp(-row[["estimate", "conf_high", "conf_low"]].astype(float))
    assert row[["time_ratio", "ratio_low", "ratio_high"]].tolist() == pytest.approx(expected.tolist())
    assert row.ratio_low < 22 / 30 < row.ratio_high


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "stored").glob("**/*.jaxdur")), ids=lambda path: path.stem)
def test_stored_results_print_and_plot(path, tmp_path):
    fit = jd.load(path)
    assert fits_one_screen(fit) and fit.metadata["title"] in str(fit) and "<table" in fit._repr_html_()
    for kind in fit.plots:
        assert fit.plot(kind, path=tmp_path / "plot.svg").has_data()
