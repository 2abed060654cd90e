"""Reading a job file into a checked list of tasks. See docs/jobs.md."""

import copy
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdur import limits
from jaxdur.api import ESTIMATORS
from jaxdur.api.registry import Estimator, find_estimator
from jaxdur.data.expressions import Expression
from jaxdur.data.files.readers import read
from jaxdur.errors import DataError, suggest
from jaxdur.estimators.common import checks
from jaxdur.estimators.common.opening import request_for
from jaxdur.estimators.common.settings import Settings
from jaxdur.jobs.monte_carlo import Experiment, make_experiment
from jaxdur.simulate.designs import make_design

VERSION = 1
_TOP_KEYS = ("version", "data", "defaults", "analysis", "study")
_STUDY_KEYS = ("design", "parameters", "n", "samples", "seed", "estimators", "truth")
_ROWS_FOR_COLUMNS = 100
_NAME = re.compile(r"[^\W_][\w.-]{0,99}")


@dataclass(frozen=True)
class Task:
    """One analysis or study, at one point of its grid."""

    name: str
    point: dict[str, object]
    estimator: Estimator | None = None
    arguments: dict[str, Any] | None = None
    experiment: Experiment | None = None
    grid: str | None = None  # the name that it shares with the other points

    def describe(self) -> str:
        if self.experiment is not None:
            what = f"{self.experiment.samples:,} samples of {self.experiment.design}"
        else:
            assert self.estimator is not None and self.arguments is not None
            bootstrap = self.estimator.check(self.arguments).bootstrap
            what = self.estimator.name + ("" if bootstrap is None else f", {bootstrap.replicates:,} replicates")
        return f"{self.name}: {what}" + "".join(f", {key} = {value!r}" for key, value in self.point.items())


@dataclass(frozen=True)
class Job:
    path: Path
    text: str
    data: Path | None
    tasks: list[Task]


@contextmanager
def _about(place: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{place}: {error}") from None


def read_job(path: Path) -> Job:
    try:
        text = path.read_text("utf-8-sig")
        document = tomllib.loads(text)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise DataError(f"{path} is not UTF-8 text. Save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{path} is not valid TOML: {error}.{_likely_cause(text, str(error))}") from None
    with _about(path.name):
        if document.get("version") != VERSION:
            newer = isinstance(document.get("version"), int) and document["version"] > VERSION
            raise DataError(
                "version is from a newer jaxdur. Upgrade to run it."
                if newer
                else f"It must begin with version = {VERSION}."
            )
        _only(document, _TOP_KEYS)
        defaults = _table(document.get("defaults", {}), "defaults")
        with _about("defaults"):
            _only(defaults, list(dict.fromkeys(key for each in ESTIMATORS.values() for key in each.keywords)))
        data = None
        if "analysis" in document or "data" in document:
            data = path.parent / Path(checks.text(document.get("data"), "data")).expanduser()
        tasks = [
            task for kind in ("analysis", "study") for task in _tasks(document.get(kind, []), kind, defaults, data)
        ]
        if not tasks:
            raise DataError("There is nothing to do. Add an [[analysis]] or a [[study]].")
        for name in (name for name, count in Counter(task.name.casefold() for task in tasks).items() if count > 1):
            raise DataError(f"name: {name!r} is used twice. Each analysis and study needs its own.")
    return Job(path, text, data, tasks)


def _likely_cause(text: str, complaint: str) -> str:
    """What word processors and web pages put in, and Windows' paths, on the line at which the parser stopped."""
    lines, place = text.split("\n"), re.search(r"line (\d+)", complaint)
    line = lines[int(place[1]) - 1] if place else lines[-1]
    if found := re.search(r"[^\S \t\r]|[\u200b\u2060\ufeff]", line):
        name = unicodedata.name(found[0], "control character").lower()
        return f" That line has a {name} at column {found.start() + 1}, which cannot be seen. Type the line again."
    if re.search("[“”„‘’]", line):
        return ' That line has curly quotation marks. Use straight ones, as in "text".'
    if "\\" in line:
        return " Write a path with forward slashes, or in single quotation marks."
    return ""


def _only(table: Mapping[str, object], known: Collection[str]) -> None:
    for key in table.keys() - set(known):
        raise DataError(f"Unknown key {key!r}. {suggest(key, known)}")


def _table(value: object, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise DataError(f"{key} must be a table of keys and values.")
    return value


def _tasks(entries: object, kind: str, defaults: dict[str, Any], data: Path | None) -> Iterator[Task]:
    if not isinstance(entries, list):
        raise DataError(f"Write each {kind} as [[{kind}]], with double brackets.")
    for number, entry in enumerate(entries, 1):
        entry = dict(_table(entry, kind))
        name = entry.pop("name", f"{kind}-{number}")
        with _about(f"{kind} {name!r}"):
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise DataError("name becomes a file's name, so use letters, digits, '-', '_' and '.' alone.")
            grid = dict(_axes(_table(entry.pop("grid", {}), "grid")))
            limits.require(prod(map(len, grid.values())), limits.JOB_TASKS, "The size of grid", "Use fewer values.")
            for position, values in enumerate(product(*grid.values()), 1):
                point = dict(zip(grid, values, strict=True))
                own = f"{name}-{position}" if grid else name
                if kind == "study":
                    yield Task(
                        own, point, experiment=_experiment(_at(entry, point), defaults), grid=name if grid else None
                    )
                    continue
                estimator = find_estimator(point.get("estimator", entry.get("estimator")))
                arguments = _at(_with_defaults(entry, defaults, estimator), point)
                del arguments["estimator"]
                _check_columns(estimator.check(arguments), data)
                yield Task(own, point, estimator, arguments, grid=name if grid else None)


def _axes(grid: dict[str, object], prefix: str = "") -> Iterator[tuple[str, list[object]]]:
    for key, values in grid.items():
        if isinstance(values, dict):
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + key, values
        else:
            raise DataError(f"grid.{prefix}{key} must be a list of the values to try.")


def _at(entry: dict[str, Any], point: dict[str, object]) -> dict[str, Any]:
    """The entry with a grid point's values set. A dotted key reaches into a table."""
    entry = copy.deepcopy(entry)
    for dotted, value in point.items():
        *parents, key = dotted.split(".")
        table = entry
        for parent in parents:
            if parent == "bootstrap" and isinstance(table.get(parent), int):
                table[parent] = {"replicates": table[parent]}
            table = _table(table.setdefault(parent, {}), parent)
        table[key] = value
    return entry


def _with_defaults(entry: dict[str, Any], defaults: dict[str, Any], estimator: Estimator) -> dict[str, Any]:
    return {key: value for key, value in defaults.items() if key in estimator.keywords} | entry


def _check_columns(settings: Settings, data: Path | pd.DataFrame | None) -> None:
    named = {key: [column for column, _ in uses] for key, uses in settings.uses().items()}
    named["where"] = Expression(settings.where, "where").columns if settings.where else []
    columns = list(dict.fromkeys(column for each in named.values() for column in each))
    try:
        read(data, replace(request_for(settings, columns), header_only=True))
    except DataError as error:
        message = str(error)
        culprits = [key for key, each in named.items() if any(repr(c) in message[: len(c) + 25] for c in each)]
        raise DataError(f"{[*culprits, 'data'][0]}: {message}") from None


def _experiment(entry: dict[str, Any], defaults: dict[str, Any]) -> Experiment:
    _only(entry, _STUDY_KEYS)
    for key in ("design", "n", "samples", "estimators"):
        if key not in entry:
            raise DataError(f"A study needs the key {key!r}.")
    estimators = {}
    for name, arguments in _table(entry["estimators"], "estimators").items():
        with _about(f"estimators.{name}"):
            estimators[name] = _with_defaults(
                arguments, defaults, find_estimator(_table(arguments, name).get("estimator"))
            )
    design = make_design(entry["design"], _table(entry.get("parameters", {}), "parameters"))
    study = make_experiment(design, estimators, entry["n"], entry["samples"], entry.get("seed", 0), entry.get("truth"))
    sample = design.sample(min(study.n, _ROWS_FOR_COLUMNS), 0)
    for name, arguments in study.estimators.items():
        with _about(f"estimators.{name}"):
            keywords = {key: value for key, value in arguments.items() if key != "estimator"}
            _check_columns(find_estimator(arguments["estimator"]).check(keywords), sample)
    return study
