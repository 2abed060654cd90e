"""What the register-shaped designs share: skewed wages, offices, and the steps that time is recorded in."""

from itertools import product
from typing import Literal, get_args

import numpy as np

from jaxdur import limits
from jaxdur.errors import DataError, suggest

Recorded = Literal["days", "weeks", "months"]
DAYS_IN = {"days": 1, "weeks": 7, "months": 30}
WAGE_SPREAD = 0.6
OFFICE_SPREAD = 0.3

Nodes = tuple[np.ndarray, np.ndarray]


def check_recording(recorded: str, offices: int) -> None:
    if recorded not in get_args(Recorded):
        raise DataError(f"Unknown recorded {recorded!r}. {suggest(str(recorded), get_args(Recorded))}")
    if offices < 0:
        raise DataError(f"The parameter offices must be zero or more, not {offices}.")
    limits.require(offices, limits.SIMULATED_ROWS, "The parameter offices", "Ask for fewer.")


def draw_offices(rng: np.random.Generator, n: int, offices: int) -> tuple[np.ndarray, np.ndarray]:
    """Each person's office, and what it adds to their log exit rate. Without offices, everyone is on their own."""
    if not offices:
        return np.arange(n), np.zeros(n)
    sizes = rng.gamma(4, size=offices)
    office = rng.choice(offices, n, p=sizes / sizes.sum())
    return office, rng.normal(0, OFFICE_SPREAD, offices)[office]


def normal_nodes(spread: float, count: int = 16) -> Nodes:
    """Gaussian quadrature: values, and their probabilities."""
    values, weights = np.polynomial.hermite_e.hermegauss(count if spread else 1)
    return spread * values, weights / weights.sum()


def combined(*axes: Nodes) -> Nodes:
    """Every combination of independent traits: values [traits, combinations], and their probabilities."""
    values, weights = (np.array(list(product(*(axis[k] for axis in axes)))).T for k in range(2))
    return values, weights.prod(axis=0)
