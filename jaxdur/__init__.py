"""Causal inference on durations, with batched bootstraps in JAX."""

import importlib
from typing import TYPE_CHECKING

from jaxdur import _process
from jaxdur._version import __version__
from jaxdur.api import estimators as _estimators
from jaxdur.api.estimators import *  # noqa: F403
from jaxdur.engine.settings import Bootstrap
from jaxdur.errors import DataError, EstimationWarning

if TYPE_CHECKING:
    from jaxdur import core, simulate
    from jaxdur.api.custom import bootstrap, influence
    from jaxdur.jobs.monte_carlo import monte_carlo
    from jaxdur.jobs.running import run_job
    from jaxdur.results.comparison import compare
    from jaxdur.results.result import Result, load

# These need JAX or pandas, which take a second to import.
_LATE = {
    "Result": "jaxdur.results.result",
    "bootstrap": "jaxdur.api.custom",
    "compare": "jaxdur.results.comparison",
    "influence": "jaxdur.api.custom",
    "load": "jaxdur.results.result",
    "monte_carlo": "jaxdur.jobs.monte_carlo",
    "run_job": "jaxdur.jobs.running",
}

_EARLY = ["Bootstrap", "DataError", "EstimationWarning", "__version__", *_estimators.__all__]
__all__ = sorted([*_EARLY, *_LATE, "core", "simulate"])


def __getattr__(name: str) -> object:
    if name in _LATE:
        return getattr(importlib.import_module(_LATE[name]), name)
    if name in __all__:
        return importlib.import_module(f"jaxdur.{name}")
    raise AttributeError(f"module 'jaxdur' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
