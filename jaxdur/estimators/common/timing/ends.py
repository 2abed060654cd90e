"""When observation and treatment end."""

from typing import NamedTuple, Self

import numpy as np

from jaxdur.data.elapsed import OBSERVED_FOR
from jaxdur.data.table import Table
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study


class Ends(NamedTuple):
    """What the user stated of when observation and treatment end, each as a number or a column."""

    observation: str | float | None = None
    treatment: str | float | None = None

    @classmethod
    def of(cls, table: Table, censor_at: str | float | None, treated_until: str | float | None) -> Self:
        return cls(censor_at or (OBSERVED_FOR if OBSERVED_FOR in table.columns else None), treated_until)


def end_of_observation(study: Study[Settings], stated: str | float | None) -> np.ndarray:
    """Infinite where it is not known for the spells that ended before it."""
    if isinstance(stated, str):
        return study.clock.settle(study.table.numbers(stated))
    return np.full(len(study.table), stated or np.inf)
