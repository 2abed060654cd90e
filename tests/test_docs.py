import re
import runpy

import pandas as pd
import pytest

from tests.conftest import ROOT

EXAMPLES = runpy.run_path(ROOT / "scripts" / "examples.py")
PAGES = EXAMPLES["PAGES"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLES["EXAMPLE"].search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_run_and_print_what_the_page_shows(page, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    if any("illinois.csv" in example["code"] for example in EXAMPLES["EXAMPLE"].finditer(text)):
        (tmp_path / "illinois.csv").symlink_to(shared("illinois.csv"))
    assert EXAMPLES["refreshed"](text) == text, "Run scripts/examples.py"
    assert all((tmp_path / figure.split("/")[-1]).exists() for figure in EXAMPLES["FIGURE"].findall(text))
    assert page.name != "README.md" or "Warning" not in text


def test_stale_output_is_noticed():
    page = "```python\nprint(1 + 1)\n```\n\n```text\n{}\n```\n"
    assert EXAMPLES["refreshed"](page.format(3)) == page.format(2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8", "replace"), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_the_reference_is_current():
    script = runpy.run_path(ROOT / "scripts" / "reference.py")
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run scripts/reference.py"


def test_one_command_prepares_the_illinois_data(shared, illinois, python, tmp_path):
    done = python(ROOT / "scripts" / "prepare_illinois.py", shared("illinois.xpt"), cwd=tmp_path)
    assert "5 without base-period earnings" in done.stdout, done.stderr
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "illinois.csv"), illinois, check_exact=True)
