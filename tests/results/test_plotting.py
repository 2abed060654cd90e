import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import jaxdur as jd

COLUMNS = {"time": "time", "event": "event"}


def series(ax):
    return [line for line in ax.lines if line.get_gid() == "series"]


def legend(ax):
    shown = ax.get_legend() or ax.figure.legends[0]
    return {text.get_text(): handle for text, handle in zip(shown.get_texts(), shown.legend_handles, strict=True)}


def test_every_plot_is_labelled_in_words_and_leaves_no_figure_open(each_fit, tmp_path):
    for kind in [None, *each_fit.plots[1:]]:
        ax = each_fit.plot(kind, path=tmp_path / "plot.svg")
        assert series(ax) and ax.get_xlabel()
        assert not set(ax.get_xlabel() + ax.get_ylabel()) & set("_[]'")
    assert plt.get_fignums() == []


def test_a_survival_curve_has_every_step_though_few_are_reported(spells):
    whole = jd.kaplan_meier(spells, **COLUMNS).tidy().query("term == 'survival'")
    fit = jd.kaplan_meier(spells, at=[20, 60], **COLUMNS)
    (line,), (flipped,) = series(fit.plot()), series(ax := fit.plot(complement=True))
    assert line.get_drawstyle() == "steps-post" and line.get_xydata()[0].tolist() == [0, 1]
    early = whole[whole.time <= 60]
    places = np.searchsorted(line.get_xdata(), early.time, side="right") - 1
    np.testing.assert_allclose(np.asarray(line.get_ydata())[places], early.estimate)
    np.testing.assert_allclose(flipped.get_ydata(), 1 - line.get_ydata())
    assert ax.get_ylabel() == "Share that has left"


def test_the_numbers_at_risk_and_the_censorings_are_those_of_the_data(spells):
    ax = jd.kaplan_meier(spells, by="arm", entry="entry", **COLUMNS).plot(censored=True)
    ticks, marks = ax.get_xticks()[1:], [line for line in ax.lines if line.get_marker() == "|"]
    written = np.reshape([text.get_text() for text in ax.texts if text.get_gid() == "at_risk"], (2, -1))
    for counts, marked, (_, arm) in zip(written, marks, spells.groupby("arm"), strict=True):
        assert list(counts[1:]) == [str(((arm.entry < tick) & (arm.time >= tick)).sum()) for tick in ticks]
        assert set(marked.get_xdata()) == set(arm.time[arm.event == 0])
    assert not jd.kaplan_meier(spells, **COLUMNS).plot(at_risk=False).texts


def test_incidence_rises_in_steps_from_zero(spells):
    fit = jd.kaplan_meier(spells.assign(event=spells.event * (1 + spells.firm % 2)), competing=2, at=50, **COLUMNS)
    (line,) = series(fit.plot("incidence"))
    times, heights = line.get_xydata().T
    assert heights[0] == 0 and len(set(heights)) > 40 and (np.diff(heights) >= 0).all()
    assert heights[times <= 50][-1] == pytest.approx(fit.tidy().query("term == 'incidence'").estimate.item())


def test_a_group_keeps_its_colour_and_has_its_own_dashes(spells):
    spells["office"] = "office " + (spells.firm % 8).astype(str)
    curves = jd.kaplan_meier(spells, by="office", reference="office 0", **COLUMNS)
    hazards = jd.kernel_hazard(spells, by="office", bandwidth=10, **COLUMNS)
    first, *others = axes = [curves.plot(), hazards.plot(), curves.plot("survival_difference")]
    colours = {label: to_hex(line.get_color()) for label, line in legend(first).items()}
    assert len(set(colours.values())) == len({str(line._unscaled_dash_pattern) for line in series(first)}) == 8
    for ax, count in zip(others, (8, 7), strict=True):
        assert sum(to_hex(line.get_color()) == colours[label] for label, line in legend(ax).items()) == count
    assert axes[2].get_ylabel() == "Difference in survival from office 0"


def test_axes_have_the_unit(spells):
    ax = jd.kernel_hazard(spells.rename(columns={"time": "weeks"}), time="weeks", event="event", bandwidth=9).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Duration in weeks", "Hazard per week") and ax.get_ylim()[0] <= 0


def test_each_start_has_its_own_small_plot_after_the_average():
    fit = jd.dynamic_ipw(
        jd.simulate.Programme().sample(4000),
        treated_at="treated_at",
        covariates="age + female",
        starts=[1, 2, 3],
        horizon=4,
        bootstrap=0,
        **COLUMNS,
    )
    axes, table = fit.plot().figure.axes, fit.tidy()
    assert [ax.get_title() for ax in axes] == ["Average over the starts", *(f"Start in period {s}" for s in (1, 2, 3))]
    for ax, rows in ((axes[0], "term == 'average_effect'"), (axes[2], "term == 'effect' and start == 2")):
        np.testing.assert_allclose(series(ax)[0].get_xydata(), table.query(rows)[["horizon", "estimate"]])
    assert {label.get_text() for label in fit.plot("balance").get_yticklabels()} == {"age", "female"}
