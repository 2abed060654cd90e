"""The commands for job files, their reports and simulated data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxdur import limits
from jaxdur.cli.cluster import Cluster
from jaxdur.cli.output import check_destination, check_replaceable
from jaxdur.errors import DataError
from jaxdur.estimators.common import checks
from jaxdur.files import replacing

if TYPE_CHECKING:
    from jaxdur.simulate.designs import SampleDesign


def run(
    job: Path, /, *, out: Path | None = None, dry_run: bool = False, replace: bool = False, dask: Cluster = Cluster()
) -> int:
    """Run the analyses and studies of a job file. The same command resumes a broken run, or extends a finished one.

    For example:
      jaxdur run job.toml --out results

    Parameters
    ----------
    job
        The job file, in TOML.
    out
        The folder for results and checkpoints.
    dry_run
        Check the file and list the work, without doing it.
    replace
        Set aside results from other data or settings, instead of refusing to go on.
    """
    from jaxdur.jobs.folder import Folder
    from jaxdur.jobs.job_file import read_job
    from jaxdur.jobs.placing import refuse_own_inputs, with_earlier_names
    from jaxdur.jobs.running import run_checked

    checked = read_job(job.expanduser())
    if dry_run:
        if out is not None:
            refuse_own_inputs(checked := with_earlier_names(checked, folder := Folder(out.expanduser())), folder)
        print(*(task.describe() for task in checked.tasks), sep="\n")
        return 0
    if out is None:
        raise DataError("Name the folder for the results with --out.")
    try:
        with dask.connect() as client:
            outcome = run_checked(checked, out.expanduser(), client, replace)
    except (KeyboardInterrupt, OSError) as error:
        error.add_note("What was finished is kept, and the same command resumes the run.")
        raise
    failed = f"; failed: {', '.join(outcome.failures)}" if outcome.failures else ""
    print(f"{len(outcome.results)} of {len(checked.tasks)} done{failed}. The table is {out / 'results.csv'}.")
    return 1 if outcome.failures else 0


def simulate(
    design: str,
    /,
    *,
    out: Path,
    n: int = 10_000,
    seed: int = 0,
    parameters: Annotated[
        list[str] | None, Parameter(name="--set", consume_multiple=True, metavar="NAME=VALUE...")
    ] = None,
) -> None:
    """Write one simulated sample to a file.

    For example:
      jaxdur simulate register --n 5000 --set effect=0.3 --out spells.csv

    Parameters
    ----------
    design
        register, bonus-experiment, dynamic-assignment, reform, offer, claims, claimant-trial, programme or episodes.
    out
        The file to write: Parquet if it ends in .parquet, and otherwise CSV.
    n
        Number of spells.
    seed
        Seed of the sample.
    parameters
        The design's parameters, as in effect=0.3.
    """
    from jaxdur.simulate.designs import make_design

    check_destination("--out", out)
    settings = {key.replace("-", "_"): value for key, _, value in (pair.partition("=") for pair in parameters or [])}
    size, seed = checks.whole_number(1, limits.SIMULATED_ROWS)(n, "n"), checks.whole_number(0, 2**53)(seed, "seed")
    chosen = make_design(design, settings)
    check_replaceable(out, partial(_is_sample, chosen), "a simulated sample")
    sample = chosen.sample(size, seed)
    with replacing(out) as stream:
        (sample.to_parquet if out.suffix == ".parquet" else sample.to_csv)(stream, index=False)


def _is_sample(design: "SampleDesign", path: Path) -> bool:
    """Of any design, going by its columns."""
    from pyarrow import ArrowException, parquet

    from jaxdur.simulate.designs import DESIGNS

    try:
        columns = parquet.read_schema(path).names
    except (ArrowException, OSError):
        with path.open(errors="replace") as lines:
            columns = lines.readline(10_000).strip().split(",")
    samples = [set(each.sample(100, 0)) for each in (design, *(kind() for kind in DESIGNS.values()))]
    return set(columns) <= set().union(*samples, ["office"]) and any(len(own - set(columns)) <= 1 for own in samples)


def _is_report(path: Path) -> bool:
    with path.open("rb") as stream:
        return b"<title>jaxdur report" in stream.read(2000)


def report(folder: Path, /, *, out: Path | None = None) -> None:
    """Write one self-contained HTML page for a job's folder: tables, plots, diagnostics and warnings.

    For example:
      jaxdur report results

    Parameters
    ----------
    folder
        The folder that jaxdur run wrote.
    out
        The page to write. By default report.html in that folder.
    """
    from jaxdur.jobs.report import report_html

    page, out = report_html(folder.expanduser()), out or folder / "report.html"
    check_replaceable(out, _is_report, "a report of jaxdur's")
    with replacing(out) as stream:
        stream.write(page.encode())
    print(out)


COMMANDS: list[Callable[..., int | None]] = [run, report, simulate]
