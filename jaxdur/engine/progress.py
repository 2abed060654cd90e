"""A progress bar with the time left, for work that is long enough to want one."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_DELAY_SECONDS = 1.0
_LONG_SECONDS = 60.0


@contextmanager
def progress_bar(total: int, label: str = "Replicates", advice: str | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each amount done. Only a terminal or a notebook shows the bar."""
    console = Console(stderr=True)
    columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "left"
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, began = bar.add_task(label, total=total), time.monotonic()
    watched = console.is_terminal or console.is_jupyter

    def advance(amount: int) -> None:
        bar.advance(task, amount)
        if watched and not bar.live.is_started and time.monotonic() - began > _DELAY_SECONDS:
            bar.start()

    try:
        yield _advising(advance, total, advice)
    finally:
        if bar.live.is_started:
            bar.stop()


def _advising(advance: Callable[[int], None], total: int, advice: str | None) -> Callable[[int], None]:
    """Also tells the `advice`, once the pace after the first amount, which holds the compiling, shows a long run."""
    first, done, pending = None, 0, advice

    def advance_and_advise(amount: int) -> None:
        nonlocal first, done, pending
        advance(amount)
        done += amount
        began, before = first = first or (time.monotonic(), done)
        taken = time.monotonic() - began
        if (
            pending
            and taken > _DELAY_SECONDS
            and taken / max(done - before, 1) * total > _LONG_SECONDS
            and done < total / 4
        ):
            tell(f"These replicates may take over a minute. {pending}")
            pending = None

    return advance_and_advise


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
