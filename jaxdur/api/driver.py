"""The steps of every estimator: read and check, estimate, resample, and report."""

import inspect
import os
import platform
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Device

from jaxdur import limits
from jaxdur._process import PACKAGE
from jaxdur._version import REVISION, __version__
from jaxdur.api.assembly import assemble
from jaxdur.api.identity import deciding_settings, fingerprint, labels_hash, lasting
from jaxdur.api.registry import Estimator
from jaxdur.engine import devices
from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.cluster.dispatch import worker_count, workers_device
from jaxdur.engine.completion import complete
from jaxdur.engine.design import design_warnings, straddling_rows
from jaxdur.engine.plan import Plan, make_plan
from jaxdur.engine.ranges import Replicates
from jaxdur.engine.runner import Runner
from jaxdur.engine.settings import Bootstrap
from jaxdur.errors import EstimationWarning
from jaxdur.estimators.common.analysis import Analysis, as_spelled
from jaxdur.estimators.common.opening import open_study
from jaxdur.estimators.common.settings import Settings
from jaxdur.results.metadata import Metadata
from jaxdur.results.result import Result

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Prepared:
    """An analysis with its point estimates, waiting for replicates."""

    analysis: Analysis
    bootstrap: Bootstrap | None
    metadata: Metadata
    diagnostics: dict[str, Any]
    device: Device | None  # for all but the replicates; None is the host
    check: Callable[[], None] | None = None  # as in `Replicates`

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

    @property
    def settings(self) -> dict[str, Any]:
        """What the fingerprint stands for."""
        return deciding_settings(self.metadata)

    def work(self, workers: int = 1) -> Replicates:
        plan, arguments = self.plan(), self.metadata["arguments"]
        share = replace(plan, replicates=-(-plan.replicates // workers))
        return Replicates(share, arguments["precision"], arguments["device"], self.check)

    def runner(self) -> Runner:
        return self.work().runner

    def run(self, checkpoints: Checkpoints | None = None, client: "Client | None" = None) -> Result:
        if self.bootstrap is None:
            return self.finish(None)
        work = self.work(1 if client is None else worker_count(client))
        if client is not None:
            self.metadata["device"] = workers_device(client, work.device)
        return self.finish(complete(work, self.pieces, checkpoints, client, advice=self.analysis.if_slow))

    def finish(self, outputs: np.ndarray | None) -> Result:
        with devices.computing_on(self.device), devices.memory_needed_for("the intervals"):
            return assemble(self.analysis, outputs, self.metadata, self.diagnostics)


def announce(result: Result) -> Result:
    for message in result.diagnostics["warnings"]:
        warnings.warn(message, EstimationWarning, stacklevel=_first_level_outside())
    return result


def _first_level_outside() -> int:
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    return level


def needs_device(settings: Settings) -> bool:
    """An analytic call leaves JAX's runtime alone, which spares a GPU's memory and lets the process fork."""
    return settings.bootstrap is not None or settings.device not in (None, "cpu")


def prepare(estimator: Estimator, data: object, arguments: Mapping[str, object], remote: bool = False) -> Prepared:
    """If the replicates are `remote`, so are the accelerators: this process keeps to the host."""
    settings = estimator.check(arguments)
    local = devices.local_devices(settings.device) if needs_device(settings) and not remote else []
    device = local[0] if local else None
    devices.reuse_freed_memory()
    (study, facts, digest), bootstrap = open_study(data, settings), settings.bootstrap
    if bootstrap is not None:
        cure = "A cluster must lie within one stratum: give clusters in different strata different names."
        study.table.reject(
            str(bootstrap.cluster or getattr(settings, "id", None)),
            straddling_rows(study.people),
            "spans several strata",
            cure,
        )
    study.warnings.extend(design_warnings(study.people))
    study.warnings.extend([] if remote or bootstrap is None else devices.unused_gpu(settings.device))
    with devices.computing_on(device), devices.memory_needed_for("the estimates"):
        analysis = as_spelled(estimator.analyse(study), study.clock)
    analysis = replace(analysis, notes=study.notes, bases=study.bases)
    bootstrap = bootstrap if analysis.resampled else None
    if bootstrap is None and settings.bootstrap is not None:
        settings = replace(settings, bootstrap=None, cluster=settings.bootstrap.cluster)
    recorded = estimator.recorded(settings)
    metadata = describe_run(estimator.name, settings.title, recorded, local, digest)
    metadata["labels_hash"] = labels_hash(analysis)
    chosen = lasting(estimator.chosen(recorded))
    metadata["fingerprint"] = fingerprint([estimator.name, chosen, digest, metadata["labels_hash"]])
    if settings.cluster is not None or (bootstrap is not None and bootstrap.cluster is not None):
        facts = {**facts, "clusters": int(np.count_nonzero(np.bincount(np.asarray(study.people.cluster))))}
    metadata["data"] = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    return Prepared(
        analysis=analysis,
        bootstrap=bootstrap,
        metadata=metadata,
        diagnostics={**facts, "warnings": study.warnings},
        device=device,
    )


def describe_run(name: str, title: str, arguments: dict[str, Any], local: list[Device], digest: str) -> Metadata:
    return {
        "estimator": name,
        "title": title,
        "arguments": arguments,
        "seed": arguments["bootstrap"] and arguments["bootstrap"]["seed"],
        "versions": dict(versions()),
        "revision": REVISION,
        "device": devices.describe(local),
        "data_hash": digest,
    }


@cache
def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("jax", "jaxlib", "numpy", "pandas")}
    return {"jaxdur": __version__, "python": platform.python_version(), **packages}
