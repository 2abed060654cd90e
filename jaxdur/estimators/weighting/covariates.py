"""Covariates as they stand at the start of each period."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxdur import limits
from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import Terms, regressors
from jaxdur.errors import plural
from jaxdur.estimators.common.regression.cautions import note_left_out
from jaxdur.estimators.common.study import Episodes, Study
from jaxdur.estimators.weighting.settings import DynamicIpw


class ByPeriod(NamedTuple):
    """A covariate that changes has columns of `values` for each period. `columns` [periods, covariates] finds them.

    `reach` and `spread` are as in `Regressors`. The second never includes a constant.
    """

    values: Matrix
    columns: np.ndarray | None
    reach: np.ndarray
    spread: np.ndarray

    def at(self, period: int, rows: slice | np.ndarray) -> Matrix:
        return self.values[rows] if self.columns is None else self.values[rows].select(self.columns[period])

    def slope_columns(self, period: int) -> np.ndarray:
        """Those of `values` that a period uses, without the constant."""
        return np.arange(1, self.values.width) if self.columns is None else self.columns[period, 1:]

    def without_constant(self, period: int, rows: slice | np.ndarray) -> Matrix:
        return self.values[rows].select(self.slope_columns(period))

    def held_at(self, period: int) -> "ByPeriod":
        """As if no covariate changed after that period."""
        return self._replace(values=self.at(period, slice(None)), columns=None)

    def with_indicator(self, column: np.ndarray) -> "ByPeriod":
        place = self.values.width
        columns = None if self.columns is None else np.pad(self.columns, ((0, 0), (0, 1)), constant_values=place)
        return ByPeriod(
            Matrix.beside(self.values, column), columns, np.append(self.reach, 1), block_diag(self.spread, 1)
        )

    def with_constant(self, rows: np.ndarray, length: int) -> "ByPeriod":
        """Of some rows, padded with zeros."""
        design = Matrix.beside(np.ones(len(rows)), self.values[rows]).padded(length)
        columns = None if self.columns is None else np.pad(1 + self.columns, ((0, 0), (1, 0)))
        return ByPeriod(design, columns, np.append(1, self.reach), self.spread)


class Formula(NamedTuple):
    """One formula's columns in their own units and standardised."""

    terms: Terms
    own: ByPeriod
    scaled: ByPeriod


def read_covariates(study: Study[DynamicIpw], formula: str | None, argument: str, periods: np.ndarray) -> Formula:
    found = regressors(study.design(formula, argument, episodes := study.episodes()), argument)
    note_left_out(study, found.left_out, argument)
    matrices, sizes = (found.design.values, found.values), (found.reach, found.spread)
    if episodes is None:
        return Formula(found.terms, *(ByPeriod(each, None, *sizes) for each in matrices))
    times = openings(study, periods)
    _warn_of_changes_within_periods(study, episodes, found.design.values, argument)
    return Formula(found.terms, *(ByPeriod(*_spread(each, episodes, times), *sizes) for each in matrices))


def openings(study: Study[DynamicIpw], periods: np.ndarray) -> np.ndarray:
    """The times at which these periods begin."""
    return study.clock.settle((periods - 1) * (study.args.period or 1))


def _warn_of_changes_within_periods(
    study: Study[DynamicIpw], episodes: Episodes, values: Matrix, argument: str
) -> None:
    width, earlier = study.args.period or 1, np.arange(episodes.spells, len(values))
    rows = episodes.by_number(np.arange(len(values)), 0)
    changes = values[earlier].differs(values[rows[episodes.number[earlier] + 1, episodes.spell[earlier]]])
    closing = study.clock.settle(study.clock.interval_number(episodes.until, width) * width)
    if inside := (changes & (episodes.until != closing)).sum():
        study.warn(
            f"The columns of {argument} are read at the start of each period, so {plural(inside, 'change')} within a "
            "period count only from the next one. If they affect who starts or leaves before then, the effect is only "
            "approximate: use a shorter period."
        )


def _spread(values: Matrix, episodes: Episodes, times: np.ndarray) -> tuple[Matrix, np.ndarray | None]:
    last, changing = values[: episodes.spells], values.changing_columns(values[episodes.spell])
    if not changing.any():
        return last, None
    fixed, varying = last.select(np.flatnonzero(~changing)), values.select(np.flatnonzero(changing))
    size = len(last) * (len(varying.places) + varying.codes.shape[1]) * len(times)
    cure = "Use wider periods, or fewer starts."
    limits.require(size, limits.WORKING_VALUES // 4, "Spells × changing covariates × periods", cure)
    each = [varying[rows] for rows in episodes.rows_at(times)]
    columns = np.empty((len(times), len(changing)), np.int32)
    columns[:, ~changing] = np.arange(fixed.width)
    columns[:, changing] = fixed.width + np.arange(len(times) * varying.width).reshape(len(times), -1)
    return Matrix.beside(fixed, *each), columns
