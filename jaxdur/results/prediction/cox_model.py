"""A fitted Cox model as plain data, and its curves for any number of profiles.

A profile's cumulative hazard is r · a, where r = exp(β′x) and a is that of its *path*: the baseline of its stratum,
times the effects of its treatments. Its derivative in β is r · (a x + b), where b also belongs to the path. So with the
coefficients' covariance V, and their covariance c with a, the variance is

    r² · (a² x′Vx + 2 a x′(Vb + c) + b′(Vb + 2c) + the variance of a).

Only the terms in x are computed for each profile.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import Scaling
from jaxdur.engine.covering import Covering, Sums
from jaxdur.results.prediction.profiles import Curves, Fitted, Paths, Profiles

_BLOCK_VALUES = 2**22
_LARGEST_INDEX = 100
_LEVEL = 64


class Baseline(NamedTuple):
    """`steps` has a row for each exit `time` of each `stratum`, at the dense columns' `centres` [strata, dense].

    A row holds the `hazard`'s increment, and its `variance` if spells were independent and the coefficients known.
    The increment and its error are in units of exp(`level`), which is one unless they would overflow.
    The steps of a `run` share a row of `means`, the mean of the standardised columns over the risk set, and with robust
    errors one of `covariances`, that of the coefficients with a unit of the hazard.

    `growth` is the factor by which the robust variance of the cumulative hazard exceeds the sum of the `variance`s.
    Any other sum of steps needs their robust covariances, which are too many to keep. So a stratum's steps are taken in
    a few `span`s. The covariance of two steps is their product times that of their spans in `dependence`
    [strata, spans, spans]. A step's own variance is larger by its square times its `excess`.
    """

    steps: pd.DataFrame
    centres: np.ndarray
    means: np.ndarray
    covariances: np.ndarray | None
    dependence: np.ndarray | None


def level_of(logs: np.ndarray) -> np.ndarray:
    return np.round(logs / _LEVEL) * _LEVEL


class _Parts(NamedTuple):
    """Of each path and time."""

    hazard: np.ndarray  # a
    variance: np.ndarray
    slopes: np.ndarray  # b
    covariance: np.ndarray  # c


class _Totals(NamedTuple):
    """The same, before the variance is made robust."""

    hazard: np.ndarray
    variance: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray
    excess: np.ndarray
    by_span: np.ndarray


@dataclass(frozen=True, kw_only=True)
class CoxModel(Fitted):
    """`parameters` belong to the columns times `basis`, of which those at `places` are centred first.

    `strata` has each one's labels and `last_time` at risk, and `thin_strata` lie in few clusters. The fields between
    are those of `Baseline`.
    """

    last_time: list[float]
    parameters: np.ndarray
    covariance: np.ndarray
    places: np.ndarray
    basis: np.ndarray
    strata: list[list[str]]
    steps: pd.DataFrame
    centres: np.ndarray
    means: np.ndarray
    covariances: np.ndarray | None
    dependence: np.ndarray | None = None
    thin_strata: Sequence[int] = ()

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "CoxModel":
        return cls(**(_from_format_2(stored) if "baseline" in stored else stored))

    @property
    def times(self) -> np.ndarray:
        """At which it changes or ends."""
        return np.append(self.steps.time, self.last_time)

    @property
    def _spans(self) -> int:
        return 0 if self.dependence is None else self.dependence.shape[1]

    def curves(self, profiles: Profiles, at: np.ndarray) -> tuple[Curves, np.ndarray]:
        """The hazard is the average since the time before, of the ascending times `at`.

        Also returns the like of it over about the last quarter of each such stretch, from an exit time on.
        """
        paths, values = profiles.paths, self._standardised(profiles)
        index = values @ self.parameters
        levels = level_of(index)
        risk, spread = np.exp(index - levels)[:, None], values.quadratic(self.covariance)[:, None]
        # Beyond these bounds, every step is either nothing or all.
        levels = levels.clip(-self.steps.level.max() - 8 * _LARGEST_INDEX, _LARGEST_INDEX - self.steps.level.min())
        results = np.empty((3, 2, len(values), len(at)))
        each_path = paths.edges.shape[1] * len(at) * max(values.width, self._spans) + self._spans**2
        size = max(_BLOCK_VALUES // each_path, 1)
        batches = pd.DataFrame({"first": profiles.path // size * size, "level": levels}).groupby(["first", "level"])
        for (first, level), rows in batches.indices.items():
            own, which = values[rows], profiles.path[rows] - first
            some = Paths(*(each[first : first + size] for each in paths))
            for result, parts in zip(results, self._parts(some, at, level), strict=True):
                moved = parts.slopes @ self.covariance + parts.covariance
                rest = parts.variance + np.einsum("ptk,ptk->pt", parts.slopes, moved + parts.covariance)
                hazard = parts.hazard[which]
                variance = hazard * (hazard * spread[rows] + 2 * own.row_products(moved, which)) + rest[which]
                result[:, rows] = risk[rows] * hazard, risk[rows] * np.sqrt(np.maximum(variance, 0))
        results[:, :, at > np.array(self.last_time)[paths.stratum[profiles.path], None]] = np.nan
        return Curves(results[0], results[1]), results[2]

    def _standardised(self, profiles: Profiles) -> Matrix:
        """Without treatment."""
        values = Matrix.beside(np.zeros((len(profiles.path), profiles.paths.treated.shape[2])), profiles.columns)
        values = values if self.columns is None else values.select(self.columns)
        if len(self.places) == values.width:  # Format 2 centres every column, and so do some fits.
            values = Matrix.of(values.expanded())
        centres = self.centres[:, np.searchsorted(self.places, values.positions)]
        values = replace(values, dense=values.dense - centres[profiles.paths.stratum[profiles.path]])
        return Scaling(np.zeros(values.width), self.basis).applied(values)

    def _parts(self, paths: Paths, at: np.ndarray, level: float) -> list[_Parts]:
        """Of the cumulative hazard, the average hazard, and the recent one, at an index of `level`."""
        first, stop = np.searchsorted(self.steps.stratum, [paths.stratum[0], paths.stratum[-1] + 1])
        steps, stratum = _Steps(self.steps[first:stop], level), paths.stratum[:, None]
        since, reached = np.append(0, at[:-1]), steps.through(stratum, at)
        opened = steps.through(stratum, np.append(-1, at[:-1]))
        lately = np.maximum(steps.through(stratum, at - (at - since) / 4), opened)
        low = steps.before("time", lately, 0)
        whole, recent = (self._between(steps, paths, each, reached) for each in (opened, lately))
        growth, begun = steps.before("growth", reached, 1), opened[:, :1]
        changes = steps.through(stratum, paths.edges[:, 1:-1])[:, None]
        unchanged = ((changes <= begun[..., None]) | (changes >= reached[..., None])).all(axis=2)

        def per(sums: _Totals, after: np.ndarray, width: np.ndarray) -> _Parts:
            variance, factor = sums.variance * growth, 1 / np.where(width > 0, width, np.nan) + np.zeros(reached.shape)
            if self.dependence is not None:
                shared = (sums.by_span @ self.dependence[paths.stratum] * sums.by_span).sum(axis=2)
                variance = np.where(unchanged & (after == begun), variance, sums.excess + shared)
            slopes, covariance = (each * factor[..., None] for each in (sums.slopes, sums.covariance))
            return _Parts(sums.hazard * factor, variance * factor**2, slopes, covariance)

        return [
            per(_Totals(*(np.cumsum(each, axis=1) for each in whole)), begun, np.ones(1)),
            per(whole, opened, at - since),
            per(recent, lately, (at - low) * (lately > opened)),
        ]

    def _between(self, steps: "_Steps", paths: Paths, low: np.ndarray, high: np.ndarray) -> _Totals:
        """Over the steps after the first `low`, through the first `high`: [paths, times]."""
        edges = steps.through(paths.stratum[:, None], paths.edges[:, 1:-1])[:, None].clip(
            low[..., None], high[..., None]
        )
        edges = np.concatenate([low[..., None], edges, high[..., None]], axis=2)
        # Steps between the same edges are added up first, as pieces.
        cuts, pieces = np.unique(edges, return_inverse=True)
        pieces, table = pieces.reshape(edges.shape), steps.table[cuts[0] : cuts[-1]]
        piece = np.repeat(np.arange(1, len(cuts)), np.diff(cuts))
        sums = Sums(Covering.of(pieces[..., :-1].ravel(), pieces[..., 1:].ravel(), len(cuts)))
        by_run = sparse.csr_array((table.hazard, (piece, table.run)), (len(cuts), len(self.means)))

        def summed(values: np.ndarray) -> np.ndarray:
            return sums.over_slots(values).reshape(*low.shape, -1, *values.shape[1:])

        hazard, variance = (summed(np.bincount(piece, table[name], len(cuts)) * 1.0) for name in ("hazard", "variance"))
        treated = paths.treated @ self.basis[: paths.treated.shape[2]]
        gain = np.exp(np.minimum(treated @ self.parameters, _LARGEST_INDEX))[:, None]
        slopes = (gain * hazard) @ treated - np.einsum("pte,ptek->ptk", gain, summed(by_run @ self.means))
        covariance = np.zeros((*low.shape, 1))
        if self.covariances is not None:
            covariance = np.einsum("pte,ptek->ptk", gain, summed(by_run @ self.covariances))
        covariance = np.broadcast_to(covariance, slopes.shape)
        excess, by_span = np.zeros(low.shape), np.zeros((*low.shape, 0))
        if self.dependence is not None:
            excess = (gain**2 * summed(np.bincount(piece, table.excess * table.hazard**2, len(cuts)) * 1.0)).sum(axis=2)
            in_spans = sparse.csr_array((table.hazard, (piece, table.span)), (len(cuts), self._spans))
            by_span = np.einsum("pte,ptek->ptk", gain, summed(in_spans.toarray()))
        return _Totals(
            (gain * hazard).sum(axis=2), (gain**2 * variance).sum(axis=2), slopes, covariance, excess, by_span
        )


class _Steps:
    """Those of some strata, one stratum after another."""

    def __init__(self, table: pd.DataFrame, level: float) -> None:
        scale = np.exp(np.minimum(table.level + level, _LARGEST_INDEX))
        self.table = table.assign(hazard=table.hazard * scale, variance=table.variance * scale**2)
        self._times, rank = np.unique(table.time, return_inverse=True)
        self._keys = table.stratum.to_numpy(np.int64) * (len(self._times) + 1) + rank

    def through(self, stratum: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How many steps there are up to and including each time in its stratum."""
        rank = np.searchsorted(self._times, times * (1 + 1e-12), "right")
        return np.searchsorted(self._keys, stratum * (len(self._times) + 1) + rank)

    def before(self, column: str, count: np.ndarray, fill: float) -> np.ndarray:
        """The value in the last of the first `count` steps."""
        return np.append(fill, self.table[column])[count]


def _from_format_2(stored: dict[str, Any]) -> dict[str, Any]:
    """It has one centre for all strata and all columns, and running sums in the place of increments."""
    stored = dict(stored)
    running, centre = stored.pop("baseline"), np.array(stored.pop("centre"))
    steps = running - running.groupby("stratum").shift(fill_value=0).assign(stratum=0, time=0)
    per_hazard = steps.div(steps.hazard.where(steps.hazard > 0, np.inf), axis=0)
    growth = running.variance / running.independent.where(running.independent > 0, 1)
    return stored | {
        **{name: np.array(stored[name]) for name in ("parameters", "covariance", "basis")},
        "places": np.arange(len(centre)),
        "centres": np.tile(centre, (len(stored["strata"]), 1)),
        "steps": running[["stratum", "time"]].assign(
            level=0.0, hazard=steps.hazard, variance=steps.independent, growth=growth, run=np.arange(len(steps))
        ),
        "means": per_hazard[[f"drift {k}" for k in range(len(centre))]].to_numpy(),
        "covariances": per_hazard[[f"covariance {k}" for k in range(len(centre))]].to_numpy(),
    }
