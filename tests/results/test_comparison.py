import re

import pytest

import jaxdur as jd

COLUMNS = {"time": "time", "event": "event"}


def test_results_side_by_side(spells, cli, tmp_path):
    spells["arm"] = spells.arm.map({"a": "50% <b>&_|", "b": "[b]"})
    fits = {
        name: jd.kaplan_meier(spells, by="arm", at=at, **COLUMNS) for name, at in (("one_time", 5), ("two", [5, 9]))
    }
    first = fits["two"].tidy().iloc[0]
    cell = f"{first.estimate:.3f} ({first.std_error:.3f})"
    text, markdown, latex = (
        jd.compare(fits, terms="survival", format=f).splitlines() for f in ("text", "markdown", "latex")
    )
    assert text[2].split()[-4:] == 2 * cell.split() and len(text) == 7
    assert markdown[2] == rf"| 50% \<b\>\&\_\| | survival | 5 | {cell} | {cell} |"
    assert latex[2] == r"arm & term & time & one\_time & two \\"
    assert latex[4].startswith(r"50\% \textless{}b\textgreater{}\&\_\textbar{} & ") and latex[5].startswith("{[}b{]}")
    for name, each in fits.items():
        each.save(tmp_path / f"{name}.jaxdur")
    assert cli("compare", *sorted(tmp_path.iterdir()), "--terms", "survival")[1].splitlines() == text
    assert "&lt;b&gt;" in fits["two"]._repr_html_() and "50% <b>" not in fits["two"]._repr_html_()


@pytest.fixture
def fits(spells):
    short = jd.cox(spells, covariates="arm", **COLUMNS)
    return {"Short": short, "Long": jd.cox(spells, covariates="arm + age", cluster="firm", **COLUMNS)}


def test_a_table_for_a_paper(fits, spells):
    counts = ["spells", "exits", "clusters", "replicates"]
    text = jd.compare(fits, stars=True, labels={"age": "Age", "arm[T.b]": "Arm B"}, counts=counts, notes="A note.")
    rows, (arm, age) = [re.split(r"\s{2,}", line) for line in text.splitlines()[2:]], fits["Long"].tidy().itertuples()
    assert rows[0] == ["Age", f"{age.estimate:.3f}", f"({age.std_error:.3f})"]
    assert len({line.rindex(".", 0, line.rindex("(")) for line in text.splitlines()[2:4]}) == 1
    assert r"$^{\phantom{***}}$ (" in jd.compare(fits, stars=True, format="latex")
    assert rows[1][::2] == ["Arm B", f"{arm.estimate:.3f}*** ({arm.std_error:.3f})"]
    exits = f"{spells.event.sum():,}"
    assert rows[2:6] == [["Spells", "1,500", "1,500"], ["Exits", exits, exits], ["Clusters", "100"], ["Replicates"]]
    assert rows[6:] == [["A note."], ["* p < 0.1, ** p < 0.05, *** p < 0.01"]]


def test_intervals_and_ratios(fits):
    row = fits["Short"].tidy(ratios=True).iloc[0]
    assert "{:.2f} [{:.2f}, {:.2f}]".format(*row[["estimate", "conf_low", "conf_high"]]) in jd.compare(
        fits, intervals=True, digits=2
    )
    assert "{:.3f} [{:.3f}, {:.3f}]".format(*row.iloc[-3:]) in (text := jd.compare(fits, ratios=True))
    assert text.endswith("Hazard ratios: Short; Long.\n")


@pytest.mark.parametrize(("format", "escaped"), [("html", "&lt;i&gt;$1"), ("latex", r"\textless{}i\textgreater{}\$1")])
def test_names_labels_and_notes_stay_text(fits, format, escaped):
    text = jd.compare({"<i>$1": fits["Long"]}, labels={"age": "<i>$1"}, notes=["<i>$1"], format=format)
    assert text.count(escaped) == 3 and "<i>" not in text


@pytest.mark.parametrize("slip", [{"labels": {"aeg": "Age"}}, {"counts": ["exit"]}, {"format": "htm"}])
def test_a_slip_gets_a_suggestion(fits, slip):
    with pytest.raises(jd.DataError, match="Did you mean"):
        jd.compare(fits, **slip)
