"""Running a job's tasks into its folder, so that the same command resumes or extends it."""

import hashlib
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxdur.api.driver import Prepared, prepare
from jaxdur.data.files.stamps import Stamp
from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.progress import tell
from jaxdur.errors import Conflict, DataError, NewerFormat
from jaxdur.files import replacing, reserve
from jaxdur.jobs.earlier import Earlier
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
        return _Run(job, folder, client, replace, Stamp.of(job.data)).all_tasks()


@dataclass(frozen=True)
class _Run:
    job: Job
    folder: Folder
    client: "Client | None"
    replace: bool
    data_stamp: Stamp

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
                self._require_same_data(task)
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
            tell(f"The earlier table is kept in {(moved := folder.set_aside(folder.table_path))}.")
            reserve(folder.table_path, like=moved / folder.table_path.name)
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

    def _require_same_data(self, task: Task) -> None:
        if task.experiment is None and self.data_stamp.is_outdated():
            raise Conflict(
                f"{self.job.data} has changed since the job began, so its analyses would not all be of the same data. "
                "Run the job again when the file is complete, with --replace to set aside what came from other values."
            )

    def _ready(self, task: Task) -> Experiment | Prepared:
        if task.experiment is not None:
            return task.experiment
        assert task.estimator is not None and task.arguments is not None
        self._require_same_data(task)
        try:
            return prepare(task.estimator, self.job.data, task.arguments, self.client is not None)
        finally:  # If the file changed meanwhile, that is also the cause of any error in reading it.
            self._require_same_data(task)

    def _one_task(self, task: Task) -> Result:
        began, ready = time.monotonic(), self._ready(task)
        path, checkpoint_path = self.folder.result_path(task.name), self.folder.checkpoint_path(task.name)
        checkpoints = Checkpoints(checkpoint_path, ready.fingerprint, tell, ready.settings)
        earlier, moved = self._earlier(task, ready), None
        if earlier is not None and earlier.conflict:
            if not self.replace:
                raise Conflict(
                    f"{path} {earlier.conflict}, and is left as it is. Choose another name or folder, or pass "
                    "--replace to set it aside."
                )
            earlier, moved = None, self.folder.set_aside(path, checkpoint_path)
            tell(f"The earlier result is kept in {moved}.")
        elif earlier is not None and earlier.pieces < ready.pieces:
            tell(f"Extending {path} from {earlier.pieces:,} to {ready.pieces:,}.")
        elif earlier is not None and not earlier.outdated and not earlier.has_stale_diagnostics:
            tell(f"{task.name} is already done.")
            return earlier.result
        if self.replace and checkpoints.are_foreign():
            tell(f"The earlier checkpoints are kept in {self.folder.set_aside(checkpoint_path)}.")
        result = ready.run(checkpoints, self.client)
        if earlier is not None and earlier.outdated:
            if not earlier.agrees_with(result) or earlier.knows_less_than(result):
                moved = self.folder.set_aside(path)
                tell(
                    f"{path} is from another version of jaxdur, and differs from what this one computes. It is kept "
                    f"in {moved}."
                )
            elif earlier.pieces == ready.pieces:
                tell(f"{task.name} is already done.")
                return earlier.result
        result.metadata["seconds"] = time.monotonic() - began
        result.metadata.update({"grid": task.point} if task.point else {})
        if moved is not None:
            reserve(path, like=moved / path.name)
        result.save(path)
        return result

    def _earlier(self, task: Task, ready: Experiment | Prepared) -> Earlier | None:
        path = self.folder.result_path(task.name)
        try:
            return Earlier(load(path), task, ready) if path.exists() else None
        except NewerFormat:
            raise
        except DataError as error:
            tell(f"{error} It is kept in {self.folder.set_aside(path)}, and made again.")
            return None


def _with_point(task: Task, table: pd.DataFrame) -> pd.DataFrame:
    labels = {"analysis": task.name} | {
        f"grid.{key}": v if pd.api.types.is_scalar(v) else str(v) for key, v in task.point.items()
    }
    return labelled(labels, table)
