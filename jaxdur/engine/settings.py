"""How to bootstrap. Kept free of JAX so that the command line can read it."""

import operator
from dataclasses import dataclass
from typing import Any, Literal, get_args

from jaxdur import limits
from jaxdur.errors import DataError, suggest

Scheme = Literal["poisson", "multinomial", "bayesian"]
Interval = Literal["percentile", "basic", "normal", "bias-corrected"]


@dataclass(frozen=True)
class Bootstrap:
    """A bootstrap. Replicate b depends only on the data, `seed` and b.

    Parameters
    ----------
    replicates
        Number of bootstrap replicates.
    seed
        Seed of the bootstrap's weights.
    scheme
        Bootstrap weights: poisson, multinomial or bayesian.
    cluster
        Column whose groups of rows are resampled together.
    strata
        Column within whose groups the bootstrap resamples, keeping their sizes.
    interval
        Bootstrap interval: percentile, basic, normal or bias-corrected.
    chunk_size
        Replicates computed at once. By default it is sized to the device's memory.
    """

    replicates: int
    seed: int = 0
    scheme: Scheme = "poisson"
    cluster: Any = None
    strata: Any = None
    interval: Interval = "percentile"
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        self._require_whole("replicates", 2)
        self._require_whole("seed", 0)
        if self.chunk_size is not None:
            self._require_whole("chunk_size", 1)
        if self.seed >= 2**63:
            raise DataError(f"seed must be below 2**63, not {self.seed}.")
        limits.require(self.replicates, limits.REPLICATES, "The number of replicates", "Ask for fewer.")
        for name, choices in (("scheme", get_args(Scheme)), ("interval", get_args(Interval))):
            value = str(getattr(self, name)).replace("_", "-")
            if value not in choices:
                raise DataError(f"Unknown {name} {getattr(self, name)!r}. {suggest(value, choices)}")
            object.__setattr__(self, name, value)

    def _require_whole(self, name: str, least: int) -> None:
        value = getattr(self, name)
        try:
            whole = int(value) if isinstance(value, str) else operator.index(value)
        except (TypeError, ValueError):
            whole = least - 1
        if whole < least or isinstance(value, bool):
            raise DataError(f"The bootstrap's {name} must be a whole number, {least} or more, not {value!r}.")
        object.__setattr__(self, name, whole)
