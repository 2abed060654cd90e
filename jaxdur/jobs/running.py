"""Running a job's tasks into its folder, so that the same command resumes or extends it."""

import hashlib
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdur._version import REVISION
from jaxdur.api.driver import Prepared, deciding_settings, prepare
from jaxdur.engine.checkpoints import Checkpoints, changes
from jaxdur.engine.progress import tell
from jaxdur.errors import Conflict, DataError, NewerFormat
from jaxdur.files import replacing
from jaxdur.jobs.folder import Folder, locked
from jaxdur.jobs.job_file import Job, Task, read_job
from jaxdur.jobs.monte_carlo import Experiment
from jaxdur.jobs.placing import refuse_own_inputs, with_earlier_names
from jaxdur.results.labels import labelled
from jaxdur.results.result import Result, load
from jaxdur.results.text import as_csv

if TYPE_CHECKING:
    from distributed import Client

_VALUES_LAST = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


class JobOutcome(NamedTuple):
    """The file of each finished task, the message of each that failed, and one table of all estimates."""

    results: dict[str, Path]
    failures: dict[str, str]
    table: pd.DataFrame


def run_job(
    job: str | os.PathLike[str], out: str | os.PathLike[str], *, client: "Client | None" = None, replace: bool = False
) -> JobOutcome:
    """Run a job file into the folder `out`, resuming whatever is there. One task's failure does not stop the others.

    `client` is a Dask client. With `replace`, results from other data or settings are set aside instead of refused.
    """
    return run_checked(read_job(Path(job).expanduser()), Path(out).expanduser(), client, replace)


def run_checked(job: Job, out: Path, client: "Client | None", replace: bool) -> JobOutcome:
    refuse_own_inputs(job, folder := Folder(out))
    with locked(out):
        refuse_own_inputs(job := with_earlier_names(job, folder), folder)
        run = _Run(job, folder, client, replace)
        return run.all_tasks()


@dataclass(frozen=True)
class _Run:
    job: Job
    folder: Folder
    client: "Client | None"
    replace: bool

    def all_tasks(self) -> JobOutcome:
        folder, tables, failures, refused = self.folder, [], {}, False
        entries = [{"name": task.name, "point": task.point, "status": "waiting"} for task in self.job.tasks]
        record: dict[str, Any] = {
            "job_file": str(self.job.path),
            "out": str(folder.path),
            "job": self.job.text,
            "tasks": entries,
        }
        record["table_hash"] = self._keep_foreign_files()
        folder.write_record(record)
        for task, entry in zip(self.job.tasks, entries, strict=True):
            tell(task.describe())
            try:
                result = self._one_task(task)
            except OSError:
                raise  # A full disk or a lost cluster would fail every task alike.
            except Exception as error:
                failures[task.name] = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
                refused |= isinstance(error, Conflict | NewerFormat)
                entry |= {"status": "failed", "error": failures[task.name]}
                tell(f"Error: {task.name} failed. {failures[task.name]}")
            else:
                entry["status"] = "done"
                tables.append(_with_point(task, result.tidy()))
                for warning in result.diagnostics["warnings"]:
                    tell(f"Warning: {task.name}: {warning}")
            folder.write_record(record)
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame({"analysis": []})
        table = table[sorted(table.columns, key=lambda name: _VALUES_LAST.index(name) if name in _VALUES_LAST else -1)]
        if refused and record["table_hash"] is not None:
            tell(f"{folder.table_path} is left as it was.")
        else:
            self._write_table(table, record)
        done = {task.name: folder.result_path(task.name) for task in self.job.tasks if task.name not in failures}
        return JobOutcome(done, failures, table)

    def _write_table(self, table: pd.DataFrame, record: dict[str, object]) -> None:
        folder, content = self.folder, as_csv(table).encode()
        if record["table_hash"] not in (None, digest := hashlib.sha256(content).hexdigest()):
            tell(f"The earlier table is kept in {folder.set_aside(folder.table_path)}.")
        with replacing(folder.table_path) as stream:
            stream.write(content)
        folder.write_record(record | {"table_hash": digest})

    def _keep_foreign_files(self) -> str | None:
        """Sets aside a record that cannot be read. Returns the hash of the table that is there now."""
        if self.folder.record_path.exists():
            try:
                self.folder.read_record()
            except NewerFormat:
                raise
            except DataError:
                tell(f"An unreadable run.json is kept in {self.folder.set_aside(self.folder.record_path)}.")
        return (
            hashlib.sha256(self.folder.table_path.read_bytes()).hexdigest() if self.folder.table_path.exists() else None
        )

    def _one_task(self, task: Task) -> Result:
        began = time.monotonic()
        if task.experiment is not None:
            ready: Experiment | Prepared = task.experiment
        else:
            assert task.estimator is not None and task.arguments is not None
            ready = prepare(task.estimator, self.job.data, task.arguments, self.client is not None)
        path, checkpoint_path = self.folder.result_path(task.name), self.folder.checkpoint_path(task.name)
        checkpoints, earlier = (
            Checkpoints(checkpoint_path, ready.fingerprint, tell, ready.settings),
            self._earlier(path),
        )
        count = 0 if earlier is None or earlier.replicates is None else len(earlier.replicates)
        outdated = earlier is not None and earlier.metadata.get("revision") != REVISION
        if earlier is not None and (not _same_task(task, ready, earlier, outdated) or count > ready.pieces):
            if not self.replace:
                raise Conflict(
                    f"{path} {_conflict(task, ready, earlier, count, outdated)}, and is left as it is. Choose another "
                    "name or folder, or pass --replace to set it aside."
                )
            tell(f"The earlier result is kept in {self.folder.set_aside(path, checkpoint_path)}.")
            earlier = None
        elif earlier is not None and count < ready.pieces:
            tell(f"Extending {path} from {count:,} to {ready.pieces:,}.")
        elif earlier is not None and not outdated:
            tell(f"{task.name} is already done.")
            return earlier
        elif self.replace and checkpoints.are_foreign():
            tell(f"The earlier checkpoints are kept in {self.folder.set_aside(checkpoint_path)}.")
        result = ready.run(checkpoints, self.client)
        if earlier is not None and outdated and not _still_holds(earlier, result):
            tell(
                f"{path} is from another version of jaxdur, and differs from what this one computes. It is kept in "
                f"{self.folder.set_aside(path)}."
            )
        elif earlier is not None and count == ready.pieces:
            tell(f"{task.name} is already done.")
            return earlier
        result.metadata["seconds"] = time.monotonic() - began
        result.metadata.update({"grid": task.point} if task.point else {})
        result.save(path)
        return result

    def _earlier(self, path: Path) -> Result | None:
        try:
            return load(path) if path.exists() else None
        except NewerFormat:
            raise
        except DataError as error:
            tell(f"{error} It is kept in {self.folder.set_aside(path)}, and made again.")
            return None


def _same_task(task: Task, ready: Experiment | Prepared, earlier: Result, outdated: bool) -> bool:
    """Another revision may hash the same data differently, and have other defaults, so the job's own words decide."""
    if earlier.metadata.get("fingerprint") == ready.fingerprint:
        return True
    if not outdated:
        return False
    then = earlier.metadata["arguments"]
    if isinstance(ready, Experiment):
        return all(ready.arguments[key] == then.get(key) for key in ("design", "n", "seed"))
    now = ready.metadata["arguments"]
    stated = (task.arguments or {}).keys() - {"bootstrap", "device"}
    seeds = [metadata["seed"] for metadata in (ready.metadata, earlier.metadata)]
    same = ready.metadata["estimator"] == earlier.metadata["estimator"] and seeds[0] == seeds[1]
    return same and all(now[key] == then.get(key) for key in stated)


def _conflict(task: Task, ready: Experiment | Prepared, earlier: Result, count: int, outdated: bool) -> str:
    if _same_task(task, ready, earlier, outdated):
        return (
            f"has more {'samples' if task.experiment else 'replicates'}, {count:,}, than the {ready.pieces:,} asked for"
        )
    then = deciding_settings(earlier.metadata)
    if outdated and task.arguments is not None:
        then = {key: value for key, value in then.items() if key in (*task.arguments, "estimator")}
    return f"is from other data or settings{changes(then, ready.settings)}"


def _still_holds(earlier: Result, result: Result) -> bool:
    """With more replicates than before, the errors are bound to differ."""
    old, new = earlier.tidy(), result.tidy()
    extended = len({None if each.replicates is None else len(each.replicates) for each in (earlier, result)}) > 1
    columns = ["estimate"] if extended else list(old.select_dtypes("number"))
    if len(old) != len(new) or not set(columns) <= set(new):
        return False
    return np.allclose(
        old[columns].to_numpy(float), new[columns].to_numpy(float), rtol=1e-9, atol=1e-13, equal_nan=True
    )


def _with_point(task: Task, table: pd.DataFrame) -> pd.DataFrame:
    labels = {"analysis": task.name} | {
        f"grid.{key}": v if pd.api.types.is_scalar(v) else str(v) for key, v in task.point.items()
    }
    return labelled(labels, table)
