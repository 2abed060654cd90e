"""What a release offered is still there. The stored file is added to, and never taken from."""

import inspect
import json
import re
from functools import reduce

import pytest

import jaxdur as jd
from tests.conftest import ROOT

RELEASED = json.loads((ROOT / "tests" / "stored" / "surface-v0.1.json").read_text("utf-8"))

# A default that gave wrong answers. The released value can still be passed.
CORRECTED = {"*support='minmax'": "*support='trim'"}


def find(dotted):
    return reduce(getattr, dotted.split(".")[1:], jd)


@pytest.mark.parametrize("owner", RELEASED["names"])
def test_released_names(owner):
    found = find(owner)
    assert set(RELEASED["names"][owner].split()) <= set(getattr(found, "__all__", dir(found)))


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_keywords_keep_their_places_and_defaults(name):
    """A stored parameter is `name=default`, with a star if it is a keyword alone."""
    released, now = re.split(r" (?=\*?\w+(?:=| |$))", RELEASED["signatures"][name]), []
    for each in inspect.signature(find(name)).parameters.values():
        default = "" if each.default is each.empty else f"={each.default!r}"
        now.append("*" * (each.kind == each.KEYWORD_ONLY) + each.name + default)
    released = [CORRECTED.get(each, each) for each in released]
    positional = [each for each in released if not each.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in each for each in set(now) - set(released)), "A new keyword needs a default"


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags(command, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "250")
    shown = re.findall(r"^│[ *]*(?:[A-Z-]+ )?(--[a-z0-9-]+)", cli(command, "--help")[1], re.MULTILINE)
    assert set(RELEASED["flags"][command].split()) <= set(shown)
