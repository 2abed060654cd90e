"""One clock for all the durations of an analysis. On it, equal durations are equal floats, in the user's own unit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxdur.data.time.lattice import (
    MOST_POINTS,
    WIDEST_TOLERANCE,
    Lattice,
    Recorded,
    as_fraction,
    exact_lattice,
    rounded_lattice,
)
from jaxdur.data.time.rounding import NOISE, Storage, as_single, could_be_single, shortest_decimals
from jaxdur.errors import DataError

# How far from a stated step an exit may lie, in steps, whatever its storage.
_STATED_TOLERANCE = 0.05
_FEW_VALUES = 12
# A keyword with more decimals than these was computed, and may miss a rounded step by this share of its size.
_TYPED_DECIMALS, _COMPUTED_GAP = 3, 2e-3


@dataclass(frozen=True, kw_only=True)
class Clock:
    """`known` are the durations of the analysis that lie on no step. `stated` is the call's time_step.

    The spells' ends had this `storage`, and lay on the steps to within so many `roundings`.
    """

    lattice: Lattice | None = None
    stated: float | None = None
    known: np.ndarray = field(default_factory=lambda: np.empty(0))
    storage: Storage = field(default_factory=lambda: Storage(scale=0.0))
    roundings: int = 0
    spellings: Mapping[float, float] = field(default_factory=dict)

    def settle(self, times: ArrayLike) -> np.ndarray:
        """Durations that were computed from others, such as t0 + horizon, without the error of that arithmetic."""
        values = np.asarray(times, float)
        if len(self.known):
            nearest = _nearest(self.known, values)
            with np.errstate(invalid="ignore"):
                same = np.abs(values - nearest) <= NOISE / 100 * np.maximum(np.abs(nearest), self.storage.scale)
            values = np.where(same, nearest, values)
        return values if self.lattice is None else self.lattice.snap(values)

    def recorded(self) -> dict[str, Any]:
        """As plain data, for a result to keep."""
        lattice = self.lattice and [str(self.lattice.exact_step), str(self.lattice.origin)]
        return {"lattice": lattice, "stated": self.stated, "storage": asdict(self.storage), "roundings": self.roundings}

    @classmethod
    def restored(cls, record: Mapping[str, Any], times: np.ndarray) -> "Clock":
        """From what it `recorded`, and the `times` at which a result changes."""
        lattice = record["lattice"] and Lattice(*map(Fraction, record["lattice"]))
        known = np.unique(times if lattice is None else times[times != lattice.nearest(times)])
        storage = Storage(**record["storage"])
        return cls(
            lattice=lattice, stated=record["stated"], known=known, storage=storage, roundings=record["roundings"]
        )

    def place(self, durations: np.ndarray, exits: np.ndarray) -> np.ndarray:
        """Durations that are given after the analysis, read as its keywords and its data were."""
        finite, placed = np.isfinite(durations), durations.copy()
        given, which = np.unique(durations[finite], return_inverse=True)
        if not len(given):
            return placed
        in_data = given
        if self.lattice is not None:
            # A value that the data could hold moves as it did there.
            unit = self.storage.decimal
            held = Recorded(given, np.ones(len(given)), self.storage).explained_by(self.lattice, self.roundings)
            held &= not unit or np.abs(given / unit - np.round(given / unit)) < 1e-4
            if self.stated:
                held |= np.abs(given - self.lattice.nearest(given)) <= _STATED_TOLERANCE * self.lattice.step
            in_data = np.where(held, self.lattice.nearest(given), given)
        sample = Recorded(*_distinct(exits, np.ones(len(exits))), self.storage)
        placed[finite] = _on_rounded_steps(_placed(given, in_data, self, self.storage, self.roundings), self, sample)[
            which
        ]
        return placed

    def add(self, first: float, second: float) -> float:
        return float(self.settle(first + second))

    def grid(self, start: float, stop: float, count: int) -> np.ndarray:
        return self.settle(np.linspace(start, stop, count))

    def interval_number(self, times: ArrayLike, width: float) -> np.ndarray:
        """k for a time in ((k − 1) · width, k · width]."""
        return np.ceil(Lattice(as_fraction(width)).steps(times))

    def shown(self, times: ArrayLike) -> np.ndarray:
        """As the call's keywords spelled them."""
        values = np.asarray(times, float)
        return (
            _mapped(values, *map(np.array, zip(*sorted(self.spellings.items()), strict=True)))
            if self.spellings
            else values
        )

    def exit_lattice(self, exits: np.ndarray, counts: np.ndarray) -> Lattice | None:
        """The steps that these exits lie apart. They may be coarser than the clock's, and need not meet zero."""
        values, people = _distinct(exits, counts)
        if self.stated == 0 or not len(values):
            return None
        if self.stated is not None:
            lattice = self.lattice
        elif len(values) < (2 if people.sum() > len(values) else 3):
            return None
        else:
            anchor = values[np.argmax(people)]
            gaps = Recorded(*_distinct(np.abs(values - anchor), people), Storage(scale=float(values[-1])))
            found = Lattice(as_fraction(np.ptp(values))) if len(values) == 2 else exact_lattice([gaps])
            # Exits that are never near each other are as good as continuous.
            dense = found is not None and found.steps(np.diff(values).min()) <= 8
            lattice = Lattice(found.exact_step, as_fraction(anchor)) if found and dense else None
        return lattice if lattice is not None and np.ptp(values) <= MOST_POINTS * lattice.step else None


class Timeline(NamedTuple):
    """The durations on their clock. `keywords` maps each number that the call gave to its place."""

    clock: Clock
    columns: dict[str, np.ndarray]
    keywords: dict[float, float]
    facts: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Durations:
    """All that goes on one clock. The first column is the spells' ends, and `limits` name those that may equal it.

    `widths` are those of the `keywords` that give the length of an interval, and so suggest a step.
    """

    columns: Mapping[str, np.ndarray]
    exited: np.ndarray
    counts: np.ndarray
    limits: Collection[str] = ()
    keywords: Collection[float] = ()
    widths: Sequence[float] = ()

    def on_clock(self, stated: float | None) -> Timeline:
        columns = {name: _unwidened(values) for name, values in self.columns.items()}
        samples = self._samples(columns)
        lattice, roundings = (None, 0) if stated == 0 else _find_lattice(samples, self.widths, stated)
        sources, targets = _moves(samples, lattice, roundings, stated)
        columns = {name: _mapped(values, sources, targets) for name, values in columns.items()}
        storage, ends = samples[0].storage, next(iter(columns.values()))
        for name in self.limits:
            own = Storage.of(np.unique(columns[name][np.isfinite(columns[name])]))
            columns[name] = np.where(_same_but_for_digits(columns[name], ends, [storage, own]), ends, columns[name])
        values = np.unique(_mapped(np.concatenate([each.values for each in samples]), sources, targets))
        between = values if lattice is None else values[values != lattice.nearest(values)]
        clock = Clock(lattice=lattice, stated=stated, known=between, storage=storage, roundings=roundings)
        given = np.array(sorted(self.keywords), float)
        placed = _placed(given, _mapped(given, sources, targets), clock, storage, roundings)
        placed = _on_rounded_steps(placed, clock, samples[0])
        keywords = dict(zip(given.tolist(), placed.tolist(), strict=True))
        spellings = {place: spelt for spelt, place in keywords.items() if place != spelt and place not in keywords}
        facts = {
            "time_step": 0.0 if lattice is None else lattice.step,
            "durations_moved": sum(int((columns[name] != self.columns[name]).sum()) for name in columns),
            "durations_between_steps": sum(int(np.isin(each, between).sum()) for each in columns.values())
            if lattice
            else 0,
        }
        return Timeline(
            replace(clock, known=np.union1d(between, placed), spellings=spellings), columns, keywords, facts
        )

    def _samples(self, columns: Mapping[str, np.ndarray]) -> list[Recorded]:
        """Exits first. A column with few values may have few decimals by chance, so it takes the spells' own."""
        ends, *others = columns.values()
        parts = [_distinct(ends[rows], self.counts[rows]) for rows in (self.exited, ~self.exited)]
        storage = Storage.of(np.union1d(*(values[:: len(values) // 2000 + 1] for values, _ in parts)))
        samples = [Recorded(*part, storage) for part in parts]
        for values, counts in (_distinct(column, self.counts) for column in others):
            own = Storage.of(values)
            if len(values) < _FEW_VALUES and not 0 < own.decimal < storage.decimal:
                few_digits = (own.digits or 0) < 6
                own = replace(own, decimal=storage.decimal, digits=storage.digits) if few_digits else own
            samples.append(Recorded(values, counts, replace(own, scale=max(own.scale, storage.scale))))
        return samples


def _distinct(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (counts == 1).all():
        distinct, people = np.unique(values, return_counts=True)
    else:
        distinct, which = np.unique(values, return_inverse=True)
        people = np.bincount(which, counts, len(distinct)).astype(np.int64)
    kept = np.isfinite(distinct) & (people > 0)
    return distinct[kept], people[kept]


def _unwidened(values: np.ndarray) -> np.ndarray:
    """A float32 that some program has widened is treated like any other."""
    return shortest_decimals(values) if (as_single(values) == values).all() else values


def _nearest(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    above = np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)
    low, high = ordered[np.maximum(above - 1, 0)], ordered[above]
    return np.where(values - low < high - values, low, high)


def _mapped(values: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    if not len(sources):
        return values
    place = np.minimum(np.searchsorted(sources, values), len(sources) - 1)
    return np.where(sources[place] == values, targets[place], values)


def _find_lattice(samples: list[Recorded], widths: Sequence[float], stated: float | None) -> tuple[Lattice | None, int]:
    """Censoring or entry may lie on no lattice where exits do, so exits alone are tried too."""
    choices = [samples, samples[:1]] if any(len(each.values) for each in samples[1:]) else [samples]
    found = next(filter(None, (rounded_lattice(each, widths) for each in choices)), None)
    lattice, roundings = found or (next(filter(None, map(exact_lattice, choices)), None), 0)
    if stated is None:
        return lattice, roundings
    if lattice is not None:  # The step may have been typed with a few digits.
        stated = float(_placed(np.array([stated]), np.array([stated]), Clock(lattice=lattice), Storage(scale=0), 0)[0])
    return _stated_lattice(samples[0], as_fraction(stated)), max(roundings, 1)


def _near_stated(sample: Recorded, lattice: Lattice) -> np.ndarray:
    near = np.abs(sample.values - lattice.nearest(sample.values)) <= _STATED_TOLERANCE * lattice.step
    near |= sample.explained_by(lattice, 1)
    return near & sample.has_few(~near, len(np.unique(lattice.nearest(sample.values[near]))))


def _stated_lattice(exits: Recorded, step: Fraction) -> Lattice:
    if not len(exits.values):
        return Lattice(step)
    usual = float(exits.values[np.argmax(exits.counts)])
    for origin in (Fraction(0), step / 2, as_fraction(usual)):
        if _near_stated(exits, lattice := Lattice(step, origin)).any():
            return lattice
    stray = exits.values[np.argmax(np.abs(exits.values - lattice.nearest(exits.values)))]
    raise DataError(
        f"With time_step={lattice.step:g}, exits must lie whole steps apart, but there is one at {usual:g} and one at "
        f"{stray:g}. Round the durations, or pass time_step=0 to treat time as continuous."
    )


def _moves(
    samples: list[Recorded], lattice: Lattice | None, roundings: int, stated: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values that move, in order, and where to. One that any column explains moves in all of them."""
    values = np.unique(np.concatenate([each.values for each in samples]))
    targets, loose = values.copy(), np.ones(len(values), bool)
    for sample in (each for each in samples if len(each.values)) if lattice is not None else ():
        assert lattice is not None
        held = sample.explained_by(lattice, roundings) | (bool(stated) and _near_stated(sample, lattice))
        place = np.searchsorted(values, sample.values[held])
        targets[place], loose[place] = lattice.nearest(values[place]), False
    targets[loose] = _tied(values[loose], samples[0].storage)
    return values[targets != values], targets[targets != values] + 0.0


def _tied(values: np.ndarray, storage: Storage) -> np.ndarray:
    """Values that only float arithmetic tells apart become one, unless chance would put as many that close."""
    noise = storage.noise(values) + storage.binary * (not storage.single)
    values = np.where(np.abs(values) <= NOISE / 100 * storage.scale, 0, values)
    gaps = np.diff(values)
    close = gaps <= noise[1:]
    if not close.any() or (not close.all() and close.sum() < 100 * noise[1:].sum() / np.median(gaps[~close])):
        return values
    return values[np.maximum.accumulate(np.where(np.append(False, close), 0, np.arange(len(values))))]


def _same_but_for_digits(first: np.ndarray, second: np.ndarray, storages: Sequence[Storage]) -> np.ndarray:
    """As when one of them went through float32, or was printed with seven digits."""
    slack = np.max([each.tolerance(second, 1) for each in storages], axis=0)
    return np.abs(first - second) <= np.where(slack <= 1e-6 * np.abs(second), slack, 0)


def _placed(given: np.ndarray, in_data: np.ndarray, clock: Clock, storage: Storage, roundings: int) -> np.ndarray:
    """A keyword means a step if it is that step's rounding: as the data were rounded, or finely to its own digits."""
    placed = clock.settle(in_data)
    if len(clock.known):
        nearest = _nearest(clock.known, placed)
        placed = np.where(_same_but_for_digits(placed, nearest, [storage]) & (placed == given), nearest, placed)
    if (lattice := clock.lattice) is None:
        return placed
    points = lattice.nearest(given)
    last_digit = np.array([10.0 ** int(Decimal(repr(value)).as_tuple().exponent) for value in given.tolist()])
    last_digit = np.where(given == np.round(given), 1.0, last_digit)
    as_data = bool(roundings) * (last_digit >= storage.decimal) * storage.decimal
    slack = np.maximum(np.where(last_digit <= lattice.step / 10, last_digit, 0), as_data) / 2
    near = np.abs(given - points) <= np.minimum(slack, WIDEST_TOLERANCE * lattice.step)
    near |= (as_single(given) == as_single(points)) & could_be_single(given)
    return np.where(near & (points != 0) & ~np.isin(given, clock.known), points, placed)


def _on_rounded_steps(keywords: np.ndarray, clock: Clock, exits: Recorded) -> np.ndarray:
    """Weeks that were stored as multiples of 0.23 months are still meant by a computed 7 / 30.4375."""
    decimal = exits.storage.decimal
    computed = (np.abs(keywords - keywords.round(_TYPED_DECIMALS)) > NOISE * np.abs(keywords)) & ~np.isin(
        keywords, clock.known
    )
    if clock.lattice is not None:
        computed &= clock.lattice.position(keywords) % 1 != 0
    if not decimal or not computed.any() or (steps := exact_lattice([exits])) is None or steps.step < 2 * decimal:
        return keywords
    points = steps.nearest(keywords)
    near = np.abs(keywords - points) <= np.minimum(decimal, _COMPUTED_GAP * np.abs(points))
    return np.where(computed & near, clock.settle(points), keywords)
