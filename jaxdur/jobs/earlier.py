"""How a result that a job's folder already holds relates to the task that is to be run now."""

from dataclasses import dataclass

import numpy as np

from jaxdur._version import REVISION
from jaxdur.api.driver import Prepared
from jaxdur.api.identity import deciding_settings
from jaxdur.engine.checkpoints import changes
from jaxdur.jobs.job_file import Task
from jaxdur.jobs.monte_carlo import Experiment
from jaxdur.results.result import Result


@dataclass(frozen=True)
class Earlier:
    result: Result
    task: Task
    ready: Experiment | Prepared

    @property
    def pieces(self) -> int:
        return 0 if self.result.replicates is None else len(self.result.replicates)

    @property
    def outdated(self) -> bool:
        return self.result.metadata.get("revision") != REVISION

    @property
    def conflict(self) -> str | None:
        """Why the task would overwrite other work, as the end of a sentence about the file."""
        if not self._is_same_task():
            then = deciding_settings(self.result.metadata)
            if self.outdated and self.task.arguments is not None:
                then = {key: value for key, value in then.items() if key in (*self.task.arguments, "estimator")}
            return f"is from other data or settings{changes(then, self.ready.settings)}"
        if self.pieces > self.ready.pieces:
            what = "samples" if self.task.experiment else "replicates"
            return f"has more {what}, {self.pieces:,}, than the {self.ready.pieces:,} asked for"
        return None

    def _is_same_task(self) -> bool:
        """Another revision may hash the same data differently, and have other defaults, so the job's words decide."""
        metadata, ready = self.result.metadata, self.ready
        if not self.outdated:
            return metadata.get("fingerprint") == ready.fingerprint
        then = metadata["arguments"]
        if isinstance(ready, Experiment):
            return all(ready.arguments[key] == then.get(key) for key in ("design", "n", "seed"))
        now = ready.metadata["arguments"]
        stated = (self.task.arguments or {}).keys() - {"bootstrap", "device"}
        same = ready.metadata["estimator"] == metadata["estimator"] and ready.metadata["seed"] == metadata["seed"]
        return same and all(now[key] == then.get(key) for key in stated)

    @property
    def has_stale_diagnostics(self) -> bool:
        """Rows that the analysis leaves out change no estimate, but they do change its counts and warnings."""
        if isinstance(self.ready, Experiment):
            return False
        then, now = self.result.diagnostics, self.ready.diagnostics
        counts_differ = any(then.get(key) != now[key] for key in now if key.startswith("rows_"))
        return counts_differ or then["warnings"][: len(now["warnings"])] != now["warnings"]

    def knows_less_than(self, result: Result) -> bool:
        """Whether it lacks a warning, or what its model needs to read the order or the zone of a profile."""
        readings = [each["reading"] for each in result.diagnostics.get("models", ())]
        needs_more = any(each["ordered"] or each["zones"] for each in readings)
        return needs_more or len(result.diagnostics["warnings"]) > len(self.result.diagnostics["warnings"])

    def agrees_with(self, result: Result) -> bool:
        """With more pieces than before, the errors are bound to differ, and so is all that a study computes."""
        old, new = self.result.tidy(), result.tidy()
        if len(old) != len(new) or list(old) != list(new):
            return False
        if self.pieces != self.ready.pieces:
            then, now = self.result.replicates, result.replicates
            if then is not None and (now is None or not _are_close(then, now[: self.pieces])):
                return False
            old = old.loc[:, :"estimate"]
            old = old.drop(columns=["samples", "estimate"]) if self.task.experiment else old
        numbers = [name for name in old if old[name].dtype.kind == new[name].dtype.kind == "f"]
        labels = old.columns.difference(numbers)
        same_labels = old[labels].astype(str).equals(new[labels].astype(str))
        return same_labels and _are_close(old[numbers].to_numpy(float), new[numbers].to_numpy(float))


def _are_close(then: np.ndarray, now: np.ndarray) -> bool:
    return then.shape == now.shape and np.allclose(then, now, rtol=1e-9, atol=1e-13, equal_nan=True)
