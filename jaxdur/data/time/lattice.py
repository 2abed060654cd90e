"""Noticing that durations are whole days, weeks or some other equal steps, however they were stored."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxdur.data.time.rounding import NOISE, Storage, as_single, could_be_single

MOST_POINTS = 200_000
# Weeks with one decimal are the coarsest rounding that still shows whole days.
WIDEST_TOLERANCE = 0.36
_STRAY_SHARE = 0.02
_PROBES = 16
_MOST_TRIED = 40
_MOST_ROUNDED_POINTS = 20_000
# The largest chance that unrelated values fit: a step that the call names, one of the calendar's, and any other.
_NAMED, _FAMILIAR, _UNFAMILIAR = 1e-2, 1e-4, 1e-5
_UNITS = "1 7 30.4375 365.25 30 365 360 30.44 30.42 30.4 30.5 365/12 30.436875 365.2425 91.3125".split()  # noqa: SIM905
_CALENDAR = list(
    dict.fromkeys(
        [Fraction(1, parts) for parts in (12, 52, 3, 4, 6, 13, 24, 26, 60, 1440)]
        + [Fraction(days) / Fraction(unit) for unit in _UNITS for days in (1, 7, 14, 28, "1/2", "1/24")]
        + [Fraction("30.4375") / days for days in (1, 7)]
    )
)


@dataclass(frozen=True)
class Lattice:
    """Its points are the floats nearest to exact fractions, so that any route to one gives the same bits."""

    exact_step: Fraction
    origin: Fraction = Fraction(0)

    @property
    def step(self) -> float:
        return float(self.exact_step)

    def steps(self, lengths: ArrayLike) -> np.ndarray:
        """In steps, and whole where only float arithmetic keeps them from it."""
        steps = np.asarray(lengths, float) / self.step
        with np.errstate(invalid="ignore"):
            whole = np.abs(steps - np.round(steps)) <= 100 * NOISE * np.maximum(np.abs(steps) / 100, 1)
        return np.where(whole, np.round(steps), steps)

    def position(self, times: ArrayLike) -> np.ndarray:
        return self.steps(np.asarray(times, float) - float(self.origin))

    def time(self, position: ArrayLike) -> np.ndarray:
        parts = math.lcm(self.origin.denominator, self.exact_step.denominator)
        return (float(self.origin * parts) + np.asarray(position, float) * float(self.exact_step * parts)) / float(
            parts
        )

    def nearest(self, times: np.ndarray) -> np.ndarray:
        return self.time(np.round(self.position(times)))

    def snap(self, times: np.ndarray) -> np.ndarray:
        position = self.position(times)
        return np.where(position == np.round(position), self.time(position), times)


class Recorded(NamedTuple):
    """The distinct values of one kind of duration in ascending order, and how many people have each."""

    values: np.ndarray
    counts: np.ndarray
    storage: Storage

    def explained_by(self, lattice: Lattice, roundings: int) -> np.ndarray:
        """Whether storing the nearest point could have given each value."""
        points = lattice.nearest(self.values)
        tolerance = np.minimum(self.storage.tolerance(self.values, roundings), WIDEST_TOLERANCE * lattice.step)
        explained = np.abs(self.values - points) <= tolerance
        if roundings:
            rest = np.flatnonzero(~explained & (as_single(self.values) == as_single(points)))
            explained[rest] = could_be_single(self.values[rest])
        return explained

    @property
    def spread_counts(self) -> np.ndarray:
        """So that a heap, such as the end of follow-up, does not outvote all other values."""
        return np.minimum(self.counts, np.partition(self.counts, max(len(self.counts) - 3, 0))[-3:][0])

    def has_few(self, strays: np.ndarray, points: int) -> bool:
        """`points` is how many of a lattice's the data show."""
        allowed = max(_STRAY_SHARE * self.spread_counts.sum(), min(3, points // 10)) if points >= 5 else 0
        return bool(self.counts[strays].sum() <= allowed)


def simplest_fraction(low: float, high: float) -> Fraction:
    """The one with the smallest denominator from `low` to `high`."""

    def within(low: Fraction, high: Fraction) -> Fraction:
        whole = math.ceil(low)
        return (
            Fraction(whole) if whole <= high else whole - 1 + 1 / within(1 / (high - whole + 1), 1 / (low - whole + 1))
        )

    nearest = round((low + high) / 2)
    return Fraction(nearest) if low <= nearest <= high else within(Fraction(low), Fraction(high))


def as_fraction(value: float) -> Fraction:
    return simplest_fraction(value - NOISE * abs(value), value + NOISE * abs(value))


def exact_lattice(samples: Sequence[Recorded]) -> Lattice | None:
    """The coarsest one through zero that holds all but a few values, up to float arithmetic."""
    return _Search(samples, 0, 0.0).coarsest()


def rounded_lattice(samples: Sequence[Recorded], named: Sequence[float]) -> tuple[Lattice, int] | None:
    """One that is coarser than the values as they stand, and the number of roundings that it takes to explain them."""
    if not any(each.storage.rounded and len(each.values) for each in samples):
        return None
    exact = exact_lattice(samples)
    finest = 0.0 if exact is None else exact.step
    # The calendar's steps come first: with two decimals, 48ths of a year explain all that 52nds do.
    once, twice = _Search(samples, 1, finest), _Search(samples, 2, finest)
    if found := once.best_of(_CALENDAR, _FAMILIAR) or once.coarsest():
        return found, 1
    if any(each.storage.decimal for each in samples) and (found := twice.best_of(_CALENDAR, _UNFAMILIAR)):
        return found, 2
    return (found, 1) if (found := once.best_of(list(map(as_fraction, named)), _NAMED)) else None


class _Search:
    """`finest` is the step that the values have as they stand."""

    def __init__(self, samples: Sequence[Recorded], roundings: int, finest: float) -> None:
        self.samples, self.roundings, self.finest = [each for each in samples if len(each.values)], roundings, finest
        picked = {value: slack for each in self.samples for value, slack in self._probes_of(each) if value > slack}
        self.probes = np.array(sorted(picked))
        self.slack = np.array([picked[value] for value in self.probes])
        self.misses = min(3, len(self.probes) // 5)

    def _probes_of(self, sample: Recorded) -> Iterator[tuple[float, float]]:
        running = np.cumsum(sample.spread_counts)
        values = np.abs(sample.values[np.searchsorted(running, (np.arange(_PROBES) + 0.5) / _PROBES * running[-1])])
        slack = sample.storage.tolerance(values, self.roundings)
        return zip(values, slack + bool(self.roundings) * could_be_single(values) * 2.0**-23 * values, strict=True)

    def coarsest(self) -> Lattice | None:
        """Some probe is a whole number of steps, so each such number is tried, and the other probes weed them out."""
        # Under rounding only a large probe pins the step; otherwise a small one has fewer numbers to try.
        anchors = range(len(self.probes))[:: -1 if self.roundings else 1][: 1 + self.misses]
        for anchor in anchors:
            most = _MOST_ROUNDED_POINTS if self.roundings else MOST_POINTS
            value, least = self.probes[anchor], max(1.2 * self.finest, self.probes[-1] / most)
            for first, last in ((1, 1024), (1024, MOST_POINTS)):
                steps = value / np.arange(first, min(last, int(value / least) + 1))
                for step in self._surviving(steps, self.slack[anchor] / value)[:_MOST_TRIED]:
                    if found := self._settled(step, value, self.slack[anchor] / value):
                        return found
        return None

    def best_of(self, steps: Sequence[Fraction], chance: float) -> Lattice | None:
        coarser = {size: step for step in steps if (size := float(step)) >= 1.2 * self.finest}
        return self._best([coarser[step] for step in self._surviving(np.array(list(coarser)), 0.0)], chance)

    def _surviving(self, steps: np.ndarray, doubt: float) -> np.ndarray:
        """`doubt` is the steps' relative error."""
        misses = np.zeros(len(steps), np.int8)
        for value, slack in zip(self.probes, self.slack, strict=True):
            if not len(steps):
                break
            allowed = np.minimum(slack, WIDEST_TOLERANCE * steps) + doubt * value
            misses += np.abs(value - np.round(value / steps) * steps) > allowed
            if (lost := misses > self.misses).any():
                steps, misses = steps[~lost], misses[~lost]
        return steps

    def _settled(self, step: float, reach: float, doubt: float) -> Lattice | None:
        values = np.abs(np.concatenate([each.values for each in self.samples]))
        slack = np.concatenate([each.storage.tolerance(each.values, self.roundings) for each in self.samples])
        slack, reached = np.minimum(slack, WIDEST_TOLERANCE * step), reach
        while True:  # outwards, so that a step's error never grows to half of one
            number = np.round(values / step)
            near = (np.abs(values - number * step) <= slack + doubt * values) & (values <= reached) & (number > 0)
            if not near.any():
                return None
            step = float(
                np.median(values[near] / number[near])
                if not self.roundings
                else values[near] @ number[near] / (number[near] @ number[near])
            )
            doubt = float((slack[near] / values[near]).min())
            if reached >= values.max():
                break
            reached *= 4
        near &= np.abs(values - number * step) <= slack * (1 + self.roundings / 4)
        if not near.any():
            return None
        low, high = ((values - slack)[near] / number[near]).max(), ((values + slack)[near] / number[near]).min()
        fitted = simplest_fraction(low, high) if 0 < low <= high else as_fraction(step)
        return self._best([fitted], _UNFAMILIAR * min(step / reach, 1), free=1)

    def _chances(self, points: np.ndarray, slack: np.ndarray, step: float) -> np.ndarray:
        """That an unrelated value, with the digits that the values have, would pass for each of the points."""
        covered = 2 * slack
        if self.finest and len(points):
            within = np.floor((points + slack) / self.finest) - np.ceil((points - slack) / self.finest) + 1
            covered = np.maximum(covered, self.finest * within.mean())
        return np.where(covered > 0.8 * step, 1, np.maximum(covered / step, 1e-300))

    def _best(self, steps: Sequence[Fraction], chance: float, free: int = 0) -> Lattice | None:
        """Of the coarsest that fit, the first with the fewest strays. `free` values were used up in choosing a step."""
        fitting = {}
        for lattice in map(Lattice, steps):
            explained = [each.explained_by(lattice, self.roundings) for each in self.samples]
            pairs = list(zip(self.samples, explained, strict=True))
            held = np.concatenate([each.values[ok] for each, ok in pairs])
            slack = np.concatenate([each.storage.tolerance(each.values[ok], self.roundings) for each, ok in pairs])
            points, example = np.unique(np.abs(np.round(lattice.position(held))), return_index=True)
            if not all(each.has_few(~ok, len(points)) for each, ok in pairs):
                continue
            shares = self._chances(lattice.time(points), slack[example], lattice.step)
            strays = sum(int((~ok).sum()) for ok in explained)
            ways = math.lgamma(len(points) + strays + 1) - math.lgamma(len(points) + 1) - math.lgamma(strays + 1)
            if np.log(shares[points > 0][free:]).sum() + ways < np.log(chance):
                fitting[lattice] = strays
        coarsest = [each for each in fitting if each.step > 0.9 * max(other.step for other in fitting)]
        return min(coarsest, key=fitting.__getitem__, default=None)
