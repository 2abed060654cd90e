"""The `jaxdur` command. Results go to standard output; progress, warnings and errors to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import App, CycloptsError, Parameter

from jaxdur._version import __version__
from jaxdur.api import ESTIMATORS
from jaxdur.cli import jobs, tools
from jaxdur.cli.estimators import estimator_command
from jaxdur.errors import DataError, EstimationWarning


def build_app() -> App:
    app = App(
        name="jaxdur",
        help="Causal inference on durations, with fast bootstraps.",
        version=__version__,
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for name, estimator in ESTIMATORS.items():
        app.command(estimator_command(estimator), name=name.replace("_", "-"), group="Estimators")
    for command in (*jobs.COMMANDS, *tools.COMMANDS):
        app.command(command)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)  # The commands print them, from the result.
            status = build_app()(list(arguments), exit_on_error=False, print_error=False)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, CycloptsError) as error:
        return _fail(str(error), 2)
    except OSError as error:
        return _fail(f"{error.filename or 'Cannot write'}: {error.strerror or error}.", 2)
    except MemoryError as error:
        return _fail(f"Out of memory. {error} Ask for fewer replicates or estimates, or a smaller --chunk-size.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)


def _fail(message: str, status: int) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return status


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
