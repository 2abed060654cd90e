import pickle
import re
from dataclasses import FrozenInstanceError

import pytest

import jaxdur as jd
from jaxdur.api.registry import ESTIMATORS
from tests.conftest import ROOT

MISTAKES = """
import jaxdur as jd
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.hazards.settings import KernelHazard


def analyse(study: Study[KernelHazard]) -> None:
    study.args.bandwith  # wrong
    study.args.censor_at  # wrong
    study.args.stop + 1  # wrong
    sorted(study.args.at or []) + [1.0], study.args.time.upper(), study.args.by[0]


jd.kernel_hazard("spells.csv", time="days", event="exit", at=30, by="arm", bootstrap=99).tidy()
jd.kernel_hazard("spells.csv", time="days", bandwith=3)  # wrong
jd.kernel_hazard("spells.csv", event="exit")  # wrong
jd.mph(data="spells.csv", time="days", restarts="many")  # wrong
"""


def test_mypy_finds_misspelt_and_misused_keywords(python, tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "mistakes.py").write_text(MISTAKES)
    out = python("-m", "mypy", tmp_path / "mistakes.py", cwd=ROOT).stdout
    found = {int(line) for line in re.findall(r"mistakes.py:(\d+): error", out)}
    assert found == {number for number, line in enumerate(MISTAKES.splitlines(), 1) if line.endswith("# wrong")}


def test_settings_are_checked_and_frozen():
    settings = ESTIMATORS["kernel_hazard"].check({"time": "days", "event": "exit", "at": "1,2", "kernel": "Uniform"})
    assert (settings.at, settings.kernel, settings.by) == ([1.0, 2.0], "uniform", [])
    with pytest.raises(FrozenInstanceError):
        settings.at = None


def test_public_functions_are_ordinary_ones(spells):
    assert pickle.loads(pickle.dumps(jd.mph)) is jd.mph and "mass_points\n    Number of" in jd.mph.__doc__
    assert len(jd.kaplan_meier(data=spells, time="time", event="event", at=5).tidy()) == 2
    with pytest.raises(TypeError, match="'assigned'"):
        jd.two_stage_rank(spells, time="time", event="event")


def test_no_folder_has_over_sixteen_modules():
    folders = {path.parent for path in (ROOT / "jaxdur").rglob("*.py")}
    assert [folder.name for folder in folders if len(list(folder.glob("*.py"))) > 16] == []
