"""One self-contained HTML page for a job's folder."""

import base64
import shlex
import tempfile
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdur.errors import DataError
from jaxdur.jobs.folder import Folder
from jaxdur.results import markup
from jaxdur.results.result import Result, load

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; padding-top: 1rem; border-top: 1px solid #d0d5db }
table { display: block; max-width: 100%; overflow-x: auto; border-collapse: collapse; margin: .6rem 0; font-size: 14px;
        font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e4e7eb }
th { border-bottom-color: #60666d }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); gap: 1rem }
.plots img { width: 100%; align-self: start }
.plots img.wide { grid-column: 1 / -1 }
.note { color: #565c63; margin: .2rem 0 }
.warning, .error { padding: .4rem .8rem; margin: .4rem 0; border-left: 4px solid #c98a00; background: #fff8e6 }
.error { border-color: #c62f2f; background: #fdeeee }
pre { background: #f4f5f7; padding: .8rem; overflow-x: auto }
summary { cursor: pointer; font-weight: 600; margin: .4rem 0 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_ROWS = 40


def report_html(path: Path) -> str:
    folder = Folder(path)
    record = folder.read_record()
    sections, contents = [], []
    for number, task in enumerate(record["tasks"]):
        state, body = _section(folder, task)
        name, point = (
            escape(task["name"]),
            escape(", ".join(f"{key} = {value}" for key, value in task["point"].items())),
        )
        contents.append(f'<li><a href="#task-{number}">{name}</a>{point and f" ({point})"}: {state}</li>')
        sections.append(f'<h2 id="task-{number}">{name} {point and f"<small>({point})</small>"}</h2>{body}')
    command = shlex.join(["jaxdur", "run", _as_argument(record["job_file"]), "--out", _as_argument(record["out"])])
    title = escape(f"jaxdur report: {Path(record['job_file']).name}")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1><ul>{''.join(contents)}</ul>"
        f"{''.join(sections)}<h2>How to run this again</h2><pre>{escape(command)}</pre>"
        f"<p>With this job file:</p><pre>{escape(record['job'])}</pre></body></html>\n"
    )


def _as_argument(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path


def _section(folder: Folder, task: dict[str, Any]) -> tuple[str, str]:
    """A word on the task's state, and its part of the page."""
    if task["status"] == "waiting":
        return "not finished", '<p class="warning">Not finished. Run the job again to resume it.</p>'
    try:
        if task["status"] == "failed":
            raise DataError(task["error"])
        result = load(folder.result_path(Path(task["name"]).name))
    except DataError as error:
        return "<b>failed</b>", f'<p class="error"><b>Failed:</b> {escape(str(error))}</p>'
    warnings = result.diagnostics["warnings"]
    return "done" + ", with warnings" * bool(warnings), _result_html(result)


def _result_html(result: Result) -> str:
    diagnostics, metadata = result.diagnostics, result.metadata
    tables = {
        name: table
        for name, table in diagnostics.items()
        if isinstance(table, pd.DataFrame) and len(table) and name != "steps"
    }
    rows = pd.DataFrame([{name: value for name, value in diagnostics.items() if name.startswith("rows_")}])
    shown = "".join(
        f"<h4>{escape(name.replace('_', ' ').capitalize())}</h4>{markup.table_html(table, _ROWS)}"
        for name, table in (tables | {"rows": rows}).items()
    )
    settings = {name: value for name, value in metadata["arguments"].items() if value not in (None, [])}
    settings |= {key: metadata.get(key) for key in ("data", "data_hash", "device", "versions")}
    listing = "\n".join(f"{name} = {value!r}" for name, value in settings.items())
    return (
        result._repr_html_()
        + f'<div class="plots">{"".join(_plot_html(result, kind) for kind in result.plots)}</div>'
        + f"<details><summary>Estimates</summary>{markup.estimates_html(result.tidy(), metadata, 5 * _ROWS)}</details>"
        + f"<details><summary>Diagnostics</summary>{shown}</details>"
        + f"<details><summary>Settings</summary><pre>{escape(listing)}</pre></details>"
    )


def _plot_html(result: Result, kind: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plot.png")
        ax = result.plot(None if kind == result.plots[0] else kind, path=path)
        image = base64.b64encode(path.read_bytes()).decode()
    shape = "wide" if len(ax.figure.axes) > 1 else ""
    return f'<img class="{shape}" alt="Plot: {escape(kind)}" src="data:image/png;base64,{image}">'
