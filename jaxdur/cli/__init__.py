"""The `jaxdur` command. Results go to standard output; progress, warnings and errors to standard error."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import App, CycloptsError, Parameter

from jaxdur._version import __version__
from jaxdur.api import ESTIMATORS
from jaxdur.cli import jobs, tools
from jaxdur.cli.estimators import estimator_command
from jaxdur.cli.interrupts import interrupts_kept
from jaxdur.cli.messages import for_the_shell
from jaxdur.errors import ClusterError, DataError, EstimationWarning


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
        with interrupts_kept(), warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)  # The commands print them, from the result.
            status = build_app()(list(arguments), exit_on_error=False, print_error=False)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, CycloptsError, ClusterError) as error:
        has_flags = bool(arguments) and arguments[0].replace("-", "_") in ESTIMATORS
        return _fail(error, for_the_shell(str(error)) if has_flags else str(error), 2)
    except OSError as error:
        return _fail(error, f"{error.filename or 'Cannot write'}: {error.strerror or error}.", 2)
    except MemoryError as error:
        advice = "Ask for fewer replicates or estimates, or a smaller --chunk-size."
        return _fail(error, f"Out of memory. {error} {advice}", 1)
    except KeyboardInterrupt as error:
        return _fail(error, "Interrupted.", 130)


def _fail(error: BaseException, message: str, status: int) -> int:
    print("Error:", message, *getattr(error, "__notes__", []), file=sys.stderr)
    return status


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    status = run(sys.argv[1:])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # All that is left is to exit.
    sys.exit(status)
