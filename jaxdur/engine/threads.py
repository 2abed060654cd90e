"""NumPy's work on several cores. It lets go of Python's lock, but by itself uses more cores only for large products."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from threading import Lock
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from jaxdur.engine.devices import cores

Item = TypeVar("Item")
Value = TypeVar("Value")

# With fewer rows than this, threads would mostly wait for the lock.
_MANY_ROWS = 50_000
_MOST_THREADS = 4
_libraries = cache(ThreadpoolController)


class _BlasLimit:
    """It holds for the whole process. So of calls that overlap, the first sets it and the last lifts it."""

    _lock, _holders = Lock(), 0
    _limit: Any = None

    @classmethod
    @contextmanager
    def held(cls, threads: int) -> Iterator[None]:
        with cls._lock:
            cls._limit = cls._limit if cls._holders else _libraries().limit(limits=threads, user_api="blas")
            cls._holders += 1
        try:
            yield
        finally:
            with cls._lock:
                cls._holders -= 1
                if not cls._holders:
                    cls._limit.restore_original_limits()


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item], rows: int) -> Iterator[Value]:
    """`map`, for a problem of so many `rows`. Only a few results are held at once."""
    if rows < _MANY_ROWS or (threads := min(cores(), _MOST_THREADS)) == 1:
        yield from map(function, items)
        return
    remaining = iter(items)
    with _BlasLimit.held(max(cores() // threads, 1)), ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(function, item) for item in islice(remaining, threads)]
        while running:
            running += [pool.submit(function, item) for item in islice(remaining, 1)]
            yield running.pop(0).result()


class cached(Generic[Value]):
    """`functools.cached_property`, which in Python 3.11 makes all instances wait for one lock."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: object, owner: type) -> Value:
        value = vars(instance)[self.function.__name__] = self.function(instance)
        return value
