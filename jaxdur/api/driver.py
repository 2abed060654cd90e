"""The steps of every estimator: read and check, estimate, resample, and report."""

import hashlib
import importlib
import inspect
import json
import os
import platform
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxdur import limits
from jaxdur._version import __version__
from jaxdur.api.assembly import assemble
from jaxdur.api.kinds import items
from jaxdur.api.registry import Estimator
from jaxdur.data.dates import with_durations
from jaxdur.data.loading import Loaded, load_table
from jaxdur.data.source import Request
from jaxdur.engine import devices
from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.design import design_warnings, straddling_rows
from jaxdur.engine.plan import Plan, make_plan
from jaxdur.engine.ranges import Replicates, complete
from jaxdur.engine.runner import Runner
from jaxdur.engine.settings import Bootstrap
from jaxdur.errors import EstimationWarning
from jaxdur.estimators.analysis import Analysis
from jaxdur.estimators.study import open_study
from jaxdur.results.result import Result

_DURATIONS = ("entry", "treated_at", "treated_until", "censor_at", "offered_at", "exposed_at")
_PACKAGE = os.path.dirname(os.path.dirname(__file__))


@dataclass(frozen=True)
class Prepared:
    """An analysis with its point estimates, waiting for replicates."""

    analysis: Analysis
    bootstrap: Bootstrap | None
    metadata: dict[str, Any]
    diagnostics: dict[str, Any]

    def plan(self) -> Plan:
        assert self.bootstrap is not None
        samples = [fit.sample for fit in self.analysis.fits if fit.sample.parts]
        rows = sum(fit.rows for fit in self.analysis.fits) + sum(len(c.block.estimate) for c in self.analysis.contrasts)
        size = self.bootstrap.replicates * max(rows, sum(sample.outputs for sample in samples))
        cure = "Ask for fewer replicates, or report fewer estimates (see at, by and bandwidth)."
        limits.require(size, limits.STORED_VALUES, "Replicates × estimates", cure)
        return make_plan(samples, self.bootstrap)

    @property
    def pieces(self) -> int:
        return 0 if self.bootstrap is None else self.bootstrap.replicates

    @property
    def fingerprint(self) -> str:
        return self.metadata["fingerprint"]

    def work(self) -> Replicates:
        return Replicates(self.plan(), self.metadata["arguments"]["precision"], self.metadata["arguments"]["device"])

    def runner(self) -> Runner:
        return self.work().runner

    def run(self, checkpoints: Checkpoints | None = None, client: Any = None) -> Result:
        return self.finish(None if self.bootstrap is None else complete(self.work(), self.pieces, checkpoints, client))

    def finish(self, outputs: np.ndarray | None) -> Result:
        return assemble(self.analysis, outputs, self.metadata, self.diagnostics)


def estimate(estimator: Estimator, data: Any, arguments: Mapping[str, Any], client: Any) -> Result:
    return announce(prepare(estimator, data, arguments).run(client=client))


def announce(result: Result) -> Result:
    for message in result.diagnostics["warnings"]:
        warnings.warn(message, EstimationWarning, stacklevel=_first_level_outside())
    return result


def _first_level_outside() -> int:
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    return level


def load(estimator: Estimator, data: Any, checked: Mapping[str, Any]) -> Loaded:
    used = [(word.kind, checked[name]) for name, word in estimator.keywords.items() if checked[name] is not None]
    columns = [(kind, column) for kind, value in used for column in kind.columns(value)]
    names = list(dict.fromkeys(column for _, column in columns))
    labels = set(names) - {column for kind, column in columns if not kind.labels}
    may_be_empty = set(names) - {column for kind, column in columns if not kind.may_be_empty}
    request = Request.of(names, labels, checked)
    may_be_empty |= {checked["time"]} if checked["observed_until"] is not None else set()
    loaded = load_table(data, request, checked["where"], may_be_empty, checked["missing"])
    if checked["origin"] is None:
        return loaded
    others = [name for key in _DURATIONS for name in items(checked.get(key)) if isinstance(name, str)]
    dating = (checked[key] for key in ("unit", "observed_until", "date_format"))
    return loaded._replace(table=with_durations(loaded.table, checked["origin"], checked["time"], others, *dating))


def prepare(estimator: Estimator, data: Any, arguments: Mapping[str, Any]) -> Prepared:
    checked = estimator.check(arguments)
    local = devices.local_devices(checked["device"])
    table, rows, notes = load(estimator, data, checked)
    study, bootstrap = open_study(table, SimpleNamespace(**checked), notes), checked["bootstrap"]
    if bootstrap is not None:
        cure = "A cluster must lie within one stratum: give clusters in different strata different names."
        study.table.reject(bootstrap.cluster, straddling_rows(study.people), "spans several strata", cure)
        notes.extend(design_warnings(study.people))
    with jax.enable_x64(True), jax.default_device(local[0]):
        analysis = importlib.import_module(f"jaxdur.estimators.{estimator.name}").analyse(study)
    bootstrap = bootstrap if analysis.resampled else None
    if len(study.table) < len(table):
        rows["rows_of_zero_weight"] = len(table) - len(study.table)
    recorded = checked | {"bootstrap": bootstrap and asdict(bootstrap)}
    metadata = describe_run(estimator.name, estimator.title, recorded, local, table.digest())
    # More replicates, other chunks or another device continue the same run.
    lasting = {key: v for key, v in (recorded["bootstrap"] or {}).items() if key not in ("replicates", "chunk_size")}
    settings = estimator.chosen(recorded | {"device": None}) | {"bootstrap": lasting}
    metadata["fingerprint"] = fingerprint([estimator.name, settings, metadata["data_hash"]])
    metadata["data"] = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    return Prepared(analysis, bootstrap, metadata, {**rows, "rows_used": len(study.table), "warnings": notes})


def fingerprint(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()


def describe_run(name: str, title: str, arguments: dict[str, Any], local: list[Any], digest: str) -> dict[str, Any]:
    return {
        "estimator": name,
        "title": title,
        "arguments": arguments,
        "seed": arguments["bootstrap"] and arguments["bootstrap"]["seed"],
        "versions": dict(versions()),
        "device": devices.describe(local),
        "data_hash": digest,
    }


@cache
def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("jax", "jaxlib", "numpy", "pandas")}
    return {"jaxdur": __version__, "python": platform.python_version(), **packages}
