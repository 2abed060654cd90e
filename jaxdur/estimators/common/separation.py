"""What the models of starting and of censoring do where the covariates make an event certain, or impossible."""

from collections.abc import Callable

import numpy as np

from jaxdur.errors import DataError, plural

# Beyond this logit or integrated rate a chance is one to seven digits, which no finite maximum gives in practice.
CERTAIN = 16.0
_FEW_CERTAIN = 2
_FEW_OF_ALL = 0.02


def check_separation(
    certain: float, events: float, at_risk: float | None, message: str, warn: Callable[[str], None]
) -> None:
    """`certain` of a period's `events` were bound to happen, which is an error unless they are few.

    One or two of several are few, as when the last of a rare category has the event. In a period that is only
    followed, pass the number `at_risk`: all events may then be certain, if they are a small share of that.
    """
    if certain > max(min(_FEW_CERTAIN, events / 2), _FEW_OF_ALL * (at_risk or 0)):
        raise DataError(message)
    if certain > 0:
        warn(f"{message} It concerns only {plural(certain, 'spell')}, so the fit goes on.")


def inverse_where_curved(information: np.ndarray, flat: float) -> np.ndarray:
    """Zero along directions whose curvature is at most `flat`, in which a group's chance has gone to zero."""
    curvature, directions = np.linalg.eigh(information)
    kept = curvature > flat
    return directions[:, kept] / curvature[kept] @ directions[:, kept].T
