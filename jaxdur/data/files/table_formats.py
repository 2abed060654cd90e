"""Delta, Iceberg and Hudi tables. Their folders keep the Parquet files that later versions have superseded."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

from jaxdur.errors import DataError

Superseded = Callable[[Path], bool]
_Action = dict[str, Any]


def superseded_in(folder: Path) -> Superseded | None:
    """None for a folder that is no such table."""
    if (folder / ".hoodie").is_dir():
        _refuse(folder, "Hudi", "whose current files jaxdur cannot tell from old ones")
    table = folder.parent if folder.name == "data" else folder
    if any((table / "metadata").glob("*.metadata.json")):
        _refuse(table, "Iceberg", "whose current files jaxdur cannot tell from old ones")
    if not (folder / "_delta_log").is_dir():
        return None
    current = _current_files(folder)
    return lambda file: file.resolve() not in current


def _refuse(folder: Path, kind: str, reason: str) -> NoReturn:
    raise DataError(
        f"{folder.name} is a table in the {kind} format, {reason}. Read it with a library that knows the format, such "
        "as Polars or DuckDB, and pass that frame or write it to one Parquet file."
    )


def _current_files(folder: Path) -> set[Path]:
    """By the Delta protocol: the log's actions, in order, add files and remove them."""
    files, settings = dict[str, _Action](), dict[str, str]()
    for actions in _versions(folder):
        for action in (each["remove"] for each in actions if each.get("remove")):
            files.pop(action["path"], None)
        for action in actions:
            files |= {action["add"]["path"]: action["add"]} if action.get("add") else {}
            settings = dict(action["metaData"].get("configuration") or {}) if action.get("metaData") else settings
            if action.get("sidecar"):
                _refuse(folder, "Delta", "whose log has a kind of checkpoint that jaxdur cannot read")
    if any(each.get("deletionVector") for each in files.values()):
        _refuse(folder, "Delta", "whose files hold rows that are marked as deleted")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        _refuse(folder, "Delta", "whose files have other names for its columns")
    current = {(folder / unquote(path)).resolve() for path in files}
    for path in sorted(path for path in files if not (folder / unquote(path)).is_file() or Path(path).is_absolute()):
        _refuse(folder, "Delta", f"whose log lists a file that is not in the folder, {path}")
    return current


def _versions(folder: Path) -> Iterator[list[_Action]]:
    """From the first, or if the earliest have been cleared away, from the last checkpoint."""
    import pyarrow.parquet as parquet

    log, first = folder / "_delta_log", 0
    commits = {int(each.stem): each for each in log.glob("*.json") if each.stem.isdigit()}
    if 0 not in commits and (checkpoints := sorted(log.glob("[0-9]*.checkpoint.parquet"))):
        yield parquet.read_table(checkpoints[-1]).to_pylist()
        first = int(checkpoints[-1].name.partition(".")[0]) + 1
    for version in range(first, max(commits, default=first - 1 if first else 0) + 1):
        if version not in commits:
            _refuse(folder, "Delta", f"whose log lacks version {version}")
        yield [json.loads(line) for line in commits[version].read_text("utf-8").splitlines() if line.strip()]
