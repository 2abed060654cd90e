"""Where a command's result goes."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from jaxdur.cli.help import OUTPUT
from jaxdur.cli.messages import for_the_shell
from jaxdur.errors import DataError, suggest
from jaxdur.files import is_within, replacing

if TYPE_CHECKING:
    from jaxdur.results.result import Result

_FORMATS = {".csv": "csv", ".json": "json", ".txt": "table"}
_OTHER_TABLES = (".dta", ".html", ".md", ".parquet", ".tex", ".tsv", ".xls", ".xlsx")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@Parameter(name="*", group=OUTPUT)
@dataclass(frozen=True, kw_only=True)
class Output:
    """
    Parameters
    ----------
    format
        How to write all the estimates. By default the main ones on one screen, or what the name in --out implies.
    out
        File to write: the estimates if it ends in .csv, .json or .txt, and otherwise the whole result for jaxdur.load.
    plot
        Save a plot to this PNG, PDF or SVG file.
    plot_kind
        Which of the result's plots to draw. By default its main one.
    plot_censored
        Mark censorings on survival curves.
    plot_complement
        Draw one minus survival.
    tests
        Add z and p-values to CSV and JSON.
    ratios
        Add hazard ratios or time ratios to CSV and JSON.
    """

    format: Literal["table", "csv", "json"] | None = None
    out: Path | None = None
    plot: Path | None = None
    plot_kind: Annotated[str | None, Parameter(metavar="NAME")] = None
    plot_censored: bool = False
    plot_complement: bool = False
    tests: bool = False
    ratios: bool = False

    def check(self, data: Path | None = None) -> None:
        """Find a mistake before the work rather than after it."""
        if self.plot is not None and self.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise DataError(f"--plot {self.plot} must end in one of {', '.join(_PLOT_SUFFIXES)}.")
        if self.out is not None and self.format is None and self.out.suffix.lower() in _OTHER_TABLES:
            raise DataError(f"--out cannot write {self.out.suffix} files. Use .csv, .json or .txt, or .jaxdur for all.")
        if self.plot is not None and self.out is not None and is_within(self.plot, self.out):
            raise DataError("--out and --plot name the same file. Give each its own.")
        for flag, path in (("--out", self.out), ("--plot", self.plot)):
            if path is not None:
                check_destination(flag, path, data)

    def check_plot_kind(self, kinds: list[str]) -> None:
        if self.plot_kind is not None and self.plot_kind not in kinds:
            raise DataError(f"There is no plot {self.plot_kind!r}. {suggest(self.plot_kind, kinds)}")

    def write(self, result: "Result") -> None:
        for warning in result.diagnostics["warnings"]:
            print(f"Warning: {for_the_shell(warning)}", file=sys.stderr)
        form = self.format or (_FORMATS.get(self.out.suffix.lower()) if self.out else "screen")
        if self.out is None:
            sys.stdout.write(self._rendered(result, form))
        elif form is None or self.out.suffix == ".jaxdur":
            result.save(self.out)
        else:
            with replacing(self.out) as stream:
                stream.write(self._rendered(result, form).encode())
        if self.plot is not None:
            result.plot(self.plot_kind, path=self.plot, censored=self.plot_censored, complement=self.plot_complement)

    def _rendered(self, result: "Result", form: str | None) -> str:
        from jaxdur.results.printing.screen import one_screen
        from jaxdur.results.text import as_csv, as_json

        if form == "screen":
            parts = result.tidy(), result.diagnostics, result.metadata, result._panels
            return one_screen(*parts, warnings=False, rest="--format table, csv or json gives") + "\n"
        if form == "table":
            return result.summary() + "\n"
        return (as_csv if form == "csv" else as_json)(result.tidy(tests=self.tests, ratios=self.ratios))


def check_destination(flag: str, path: Path, *inputs: Path | None) -> None:
    path = path.expanduser()
    if path.is_dir():
        raise DataError(f"{flag} {path} is a folder. Name a file.")
    if not path.parent.is_dir():
        raise DataError(f"{flag} {path}: the folder {path.parent} does not exist. Create it first.")
    for read in filter(None, inputs):
        if path.is_file() and is_within(path, Path("/dev/stdin") if str(read) == "-" else read):
            raise DataError(f"{flag} {path} is the data file, which would be lost. Choose another name.")


def check_replaceable(path: Path, is_own: Callable[[Path], bool], kind: str) -> None:
    check_destination("--out", path := path.expanduser())
    if path.is_file() and path.stat().st_size and not is_own(path):
        raise DataError(f"--out {path} is not {kind}, and would be lost. Choose another name, or remove it first.")
