"""The covariance of a result's estimates. A large analytic one is computed only when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxdur import limits
from jaxdur.errors import DataError, suggest

# A result's file and its pickle hold the analytic covariance of up to this many estimates.
MOST_STORED = 1000
_VALUES = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high"]


@dataclass(frozen=True)
class Deferred:
    """`of_rows` gives the covariance of any of `size` estimates."""

    of_rows: Callable[[np.ndarray], np.ndarray]
    size: int

    def stored(self) -> np.ndarray | None:
        return self.of_rows(np.arange(self.size)) if self.size <= MOST_STORED else None

    def __reduce__(self) -> tuple[Callable[[np.ndarray | None], np.ndarray | None], tuple[np.ndarray | None]]:
        return _itself, (self.stored(),)


def _itself(matrix: np.ndarray | None) -> np.ndarray | None:
    return matrix


Analytic = np.ndarray | Deferred | None


def covariance_table(
    estimates: pd.DataFrame, replicates: np.ndarray | None, analytic: Analytic, terms: list[str] | None
) -> pd.DataFrame:
    for term in set(terms or ()) - set(estimates["term"]):
        raise DataError(f"There is no term {term!r}. {suggest(str(term), estimates['term'].unique())}")
    rows = np.arange(len(estimates)) if terms is None else np.flatnonzero(estimates["term"].isin(terms))
    limits.require(
        len(rows) ** 2, limits.WORKING_VALUES // 4, "The size of the covariance", "Name fewer terms, or use at."
    )
    if replicates is not None:
        values = pd.DataFrame(np.where(np.isfinite(replicates[:, rows]), replicates[:, rows], np.nan))
        known = np.isfinite(estimates["std_error"].to_numpy()[rows])
        matrix = np.where(np.outer(known, known), values.cov().to_numpy(), np.nan)
    elif isinstance(analytic, Deferred):
        matrix = analytic.of_rows(rows)
    elif analytic is not None:
        matrix = analytic[np.ix_(rows, rows)]
    else:
        raise DataError(
            f"This result holds no covariance: it was saved with over {MOST_STORED:,} estimates, or by jaxdur 0.1. "
            "Run the analysis again, and ask before saving."
        )
    keys = estimates.drop(columns=_VALUES, errors="ignore").iloc[rows]
    labels = pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys["term"])
    return pd.DataFrame(matrix, index=labels, columns=labels)
