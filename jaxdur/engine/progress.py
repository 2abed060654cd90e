"""A progress bar with the time left, for work that is long enough to want one."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(total: int, label: str = "Replicates") -> Iterator[Callable[[int], None]]:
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
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
