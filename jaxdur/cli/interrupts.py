"""Ctrl-C ends a command wherever it falls."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

_RETRY_SECONDS = 0.05


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """A module that is loading may turn the interrupt into another error, and JAX's garbage collection swallows it."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        yield
        return
    seen, report = list[int](), sys.unraisablehook

    def interrupt(number: int, frame: object) -> NoReturn:
        seen.append(number)
        raise KeyboardInterrupt

    def try_again(lost: "sys.UnraisableHookArgs") -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        elif not seen:
            report(lost)

    handler, sys.unraisablehook = signal.signal(signal.SIGINT, interrupt), try_again
    try:
        yield
    except Exception as error:
        if seen:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, handler)
        sys.unraisablehook = report
