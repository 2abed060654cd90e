import re
import runpy
import shlex

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh|toml)\n(.*?)```", re.DOTALL)


def examples(page):
    blocks = [(kind, code) for skipped, kind, code in BLOCK.findall(page.read_text("utf-8")) if not skipped]
    return [(kind, code) for kind, code in blocks if kind != "sh" or code.startswith("jaxdur ")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in examples(page):
        if "illinois.csv" in code:
            (tmp_path / "illinois.csv").symlink_to(shared("illinois.csv"))
        if kind == "python":
            exec(code, names)
        elif kind == "toml":
            (tmp_path / "job.toml").write_text(code)
        else:
            for line in code.splitlines():
                status, _, error = cli(*shlex.split(line)[1:])
                assert status == 0, error


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_the_reference_is_current():
    script = runpy.run_path(ROOT / "scripts" / "reference.py")
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run scripts/reference.py"


def test_the_illinois_script_prepares_the_reference_data(shared, illinois, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    prepared = runpy.run_path(ROOT / "scripts" / "illinois.py")["read_raw"](shared("illinois.xpt"))
    for column in ("weeks", "found_job", "assigned", "age", "earnings", "benefit", "male", "black"):
        assert prepared[column].tolist() == illinois[column].tolist()
    assert prepared.treated.tolist() == (illinois.assigned * illinois.agreed).tolist()
