"""Sizes past which a request is far more likely a slip than a plan, and is refused before memory runs out."""

from jaxdur.errors import DataError

REPLICATES = 10_000_000
STORED_VALUES = 500_000_000
GRID_POINTS = 1_000_000
BANDWIDTHS = 10_000
GROUPS = 10_000
CATEGORIES = 5_000
TERMS = 1_000
COLUMNS = 6_000
EXPANDED_COLUMNS = 1_000
PERIODS = 2_000
JOB_TASKS = 10_000
SIMULATED_ROWS = 100_000_000
WORKERS = 64
PREDICTIONS = 10_000_000
ESTIMATES = 20_000_000
CUTS = 1_000
WORKING_VALUES = 500_000_000


def require(size: float, limit: int, what: str, cure: str) -> None:
    if size > limit:
        raise DataError(f"{what} is {size:,.0f}, above the limit of {limit:,}. {cure}")
