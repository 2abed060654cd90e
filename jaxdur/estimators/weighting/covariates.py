"""Covariates as they stand at the start of each period."""

from typing import NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.data.formulas import standardised
from jaxdur.errors import plural
from jaxdur.estimators.common.study import Episodes, Study
from jaxdur.estimators.weighting.settings import DynamicIpw


class ByPeriod(NamedTuple):
    """A covariate that changes has a column of `values` for each period. `columns` [periods, covariates] finds them."""

    values: np.ndarray
    columns: np.ndarray | None

    def at(self, period: int, rows: slice | np.ndarray) -> np.ndarray:
        return self.values[rows] if self.columns is None else self.values[rows][:, self.columns[period]]

    def with_column(self, column: np.ndarray) -> "ByPeriod":
        values, place = np.column_stack([self.values, column]), self.values.shape[1]
        return ByPeriod(
            values, None if self.columns is None else np.pad(self.columns, ((0, 0), (0, 1)), constant_values=place)
        )

    def with_constant(self, rows: np.ndarray, length: int) -> "ByPeriod":
        """Of some rows, padded with zeros."""
        design = np.zeros((length, 1 + self.values.shape[1]))
        design[: len(rows), 0], design[: len(rows), 1:] = 1, self.values[rows]
        return ByPeriod(design, None if self.columns is None else np.pad(1 + self.columns, ((0, 0), (1, 0))))


def read_covariates(
    study: Study[DynamicIpw], formula: str | None, argument: str, periods: np.ndarray
) -> tuple[list[str], ByPeriod, ByPeriod]:
    """Their names, and their values in their own units and standardised."""
    if (episodes := study.episodes()) is None:
        design = study.design(formula, argument)
        return design.names, ByPeriod(design.values, None), ByPeriod(standardised(design, argument).values, None)
    design, openings = episodes.design(formula, argument, study.people), (periods - 1) * (study.args.period or 1)
    own, scaled = (
        _spread(x, episodes, study.clock.settle(openings))
        for x in (design.values, standardised(design, argument).values)
    )
    _warn_of_changes_within_periods(study, episodes, design.values, argument)
    return design.names, own, scaled


def _warn_of_changes_within_periods(
    study: Study[DynamicIpw], episodes: Episodes, values: np.ndarray, argument: str
) -> None:
    width, earlier = study.args.period or 1, np.arange(episodes.spells, len(values))
    rows = episodes.by_number(np.arange(len(values)), 0)
    changes = (values[earlier] != values[rows[episodes.number[earlier] + 1, episodes.spell[earlier]]]).any(axis=1)
    closing = study.clock.settle(study.clock.interval_number(episodes.until, width) * width)
    if inside := (changes & (episodes.until != closing)).sum():
        study.warn(
            f"The columns of {argument} are read at the start of each period, so {plural(inside, 'change')} within a "
            "period count only from the next one. If they affect who starts or leaves before then, the effect is only "
            "approximate: use a shorter period."
        )


def _spread(values: np.ndarray, episodes: Episodes, openings: np.ndarray) -> ByPeriod:
    last, changing = values[: episodes.spells], (values != values[episodes.spell]).any(axis=0)
    if not changing.any():
        return ByPeriod(last, None)
    size, cure = len(last) * changing.sum() * len(openings), "Use wider periods, or fewer starts."
    limits.require(size, limits.WORKING_VALUES // 4, "Spells × changing covariates × periods", cure)
    ends = episodes.by_number(np.append(np.full(len(last), np.inf), episodes.until), np.inf)
    rows, spells = episodes.by_number(np.arange(len(values)), 0), np.arange(len(last))
    each = [values[np.ix_(rows[(ends <= opening).sum(axis=0), spells], changing)] for opening in openings]
    columns = np.empty((len(openings), len(changing)), np.int32)
    columns[:, ~changing] = np.arange(fixed := (~changing).sum())
    columns[:, changing] = fixed + np.arange(len(openings) * changing.sum()).reshape(len(openings), -1)
    return ByPeriod(np.hstack([last[:, ~changing], *each]), columns)
