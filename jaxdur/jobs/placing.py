"""Fitting a job into its output folder, where an earlier run may have left work."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from jaxdur.errors import DataError
from jaxdur.files import is_within
from jaxdur.jobs.folder import Folder
from jaxdur.jobs.job_file import Job, Task
from jaxdur.results.result import load


def refuse_own_inputs(job: Job, folder: Folder) -> None:
    written = [folder.table_path, folder.record_path, folder.path / ".lock"]
    written += [
        path for task in job.tasks for path in (folder.result_path(task.name), folder.checkpoint_path(task.name))
    ]
    for kind, read in (("job file", job.path), ("data", job.data)):
        for path in (path for path in written if read is not None and (is_within(read, path) or is_within(path, read))):
            raise DataError(f"The run would write {path}, and that is its own {kind}. Choose another folder for it.")


def with_earlier_names(job: Job, folder: Folder) -> Job:
    """A grid's point keeps the name under which the folder has work for it, and a new point gets a free one."""
    held = _points_held(folder)
    fixed = {task.name.casefold() for task in job.tasks if task.grid is None}
    unclaimed: dict[tuple[str, str], list[str]] = {}
    for name, point in held.items():
        if name.casefold() not in fixed:
            unclaimed.setdefault((name.rpartition("-")[0], point), []).append(name)
    kept = [found.pop(0) if (found := unclaimed.get((str(t.grid), _spelled(t.point)))) else None for t in job.tasks]
    taken = fixed | {name.casefold() for name in held}
    reserved = taken | {task.name.casefold() for task in job.tasks}
    free = {task.grid: _free_names(task, reserved) for task in job.tasks}

    def named(task: Task, earlier: str | None) -> Task:
        if task.grid is None or (earlier is None and task.name.casefold() not in taken):
            return task
        return replace(task, name=earlier or next(free[task.grid]))

    # A free number that is the position of a point which has kept another name goes first.
    reserved -= {task.name.casefold() for task, earlier in zip(job.tasks, kept, strict=True) if earlier} - taken
    return replace(job, tasks=list(map(named, job.tasks, kept)))


def _free_names(task: Task, reserved: set[str]) -> Iterator[str]:
    return (name for number in count(1) if (name := f"{task.grid}-{number}").casefold() not in reserved)


def _points_held(folder: Folder) -> dict[str, str]:
    """The last run's are in its record. Results of points that have since left the grid know their own."""
    points = {}
    with suppress(DataError):
        points = {task["name"]: task["point"] for task in folder.read_record().get("tasks", [])}
    for path in sorted(folder.path.glob("*-*.jaxdur")):
        if path.stem not in points:
            with suppress(DataError):
                points[path.stem] = load(path).metadata.get("grid")
    return {
        name: _spelled(point)
        for name, point in points.items()
        if point and any(map(Path.exists, (folder.result_path(name), folder.checkpoint_path(name))))
    }


def _spelled(point: object) -> str:
    return re.sub(r"(?<=\d)\.0(?=[,\]}])", "", json.dumps(point, sort_keys=True, default=str))
