"""The user's rows, handed out as checked arrays. Every complaint names the column, the row and the cure."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxdur import limits
from jaxdur.data.cells import are_long, flag_places, flag_value
from jaxdur.data.schema import Column, Type
from jaxdur.data.source import Locate
from jaxdur.data.time.dates import SERIAL_CURE, Dates, are_serial_dates
from jaxdur.errors import DataError, plural

_ROWS_NAMED = 3


@dataclass(frozen=True)
class Table:
    """`rows` are the positions in the source that are kept, or None for all. `locate` turns one into words.

    Time spans are numbers of `unit`. `as_dates` keeps the dates that durations have replaced, for messages to quote.
    """

    columns: Mapping[str, Column]
    locate: Locate
    rows: np.ndarray | None = None
    unit: str = "days"
    as_dates: Mapping[str, Column] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).values if self.rows is None else self.rows)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(len(self)) if self.rows is None else self.rows

    def take(self, rows: np.ndarray) -> "Table":
        return self if rows.dtype == bool and rows.all() else replace(self, rows=self.positions[rows])

    def with_numbers(self, **columns: np.ndarray) -> "Table":
        """With these columns added, or put in the place of those that they were worked out from."""
        length, added = len(next(iter(self.columns.values())).values), {}
        for name, numbers in columns.items():
            values = np.zeros(length, numbers.dtype)
            values[self.positions] = numbers
            added[name] = Column(Type.NUMBER, pd.Series(values, copy=False))
        dates = {name: each for name, each in self.columns.items() if name in added and each.type is Type.DATE}
        return replace(self, columns={**self.columns, **added}, as_dates={**self.as_dates, **dates})

    def without(self, column: str) -> "Table":
        return replace(self, columns={name: each for name, each in self.columns.items() if name != column})

    def _kept(self, values: pd.Series) -> pd.Series:
        return values if self.rows is None else values.iloc[self.rows].reset_index(drop=True)

    def reject(self, column: str, bad: np.ndarray, problem: str, cure: str) -> None:
        """Raise if any row is `bad`. `problem` completes "Column x ... in 3 rows"."""
        if not bad.any():
            return
        show = self.locate if problem == "is missing" else partial(self._cell, column)
        places = map(show, self.positions[bad][:_ROWS_NAMED].tolist())
        listed = ", ".join(places) + (", ..." if bad.sum() > _ROWS_NAMED else "")
        raise DataError(f"Column {column!r} {problem} in {plural(bad.sum(), 'row')}: {listed}. {cure}")

    def _cell(self, name: str, position: int) -> str:
        column, place = self.as_dates.get(name, self.columns.get(name)), self.locate(position)
        value = None if column is None else column.values.iloc[position]
        if column is not None and column.written is not None and (pd.isna(value) or column.type is Type.DATE):
            value = column.written.trimmed[column.written.codes[position]].as_py() or None
        return place if pd.isna(value) else f"{_shown(value)} in {place}"

    def _checked(self, name: str) -> Column:
        for rows, problem, cure in (column := self.columns[name]).complaints:
            self.reject(name, rows[self.positions], problem, cure)
        return column

    def readable_rows(self, name: str) -> "Table":
        """All rows of the source in which the column could be read, also those that are no longer kept."""
        whole = replace(self, rows=None)
        return whole.take(
            reduce(np.logical_and, (~each.rows for each in self.columns[name].complaints), np.ones(len(whole), bool))
        )

    def type_of(self, name: str) -> Type:
        return self.columns[name].type

    def values(self, name: str) -> pd.Series:
        return self._kept(self._checked(name).values)

    def is_missing(self, name: str) -> np.ndarray:
        """A cell that could not be read is not missing."""
        column = self.columns[name]
        missing = (column.labels if column.type is Type.FLAG and column.labels is not None else column.values).isna()
        missing = reduce(np.logical_and, (~each.rows for each in column.complaints), missing.to_numpy())
        return missing if self.rows is None else missing[self.rows]

    def exact_numbers(self, name: str) -> pd.Series | None:
        """As the source has them, or None for a column that holds no numbers."""
        column = self.columns[name]
        if column.type in (Type.LABEL, Type.DATE):
            return None if column.numbers is None else self._kept(column.numbers)
        values = self.values(name)
        if column.type is Type.FLAG:
            self.reject(name, values.isna().to_numpy() & ~self.is_missing(name), "is not a number", "Recode it.")
        return values

    def numbers(self, name: str, never: bool = False) -> np.ndarray:
        """Floats. With `never`, an empty cell is a duration that was never reached, and becomes infinity."""
        if (values := self.exact_numbers(name)) is None:
            kind = self.type_of(name)
            cure = "Recode it" + " as a number, such as days since 1960, as Stata counts them" * (kind is Type.DATE)
            raise DataError(f"Column {name!r} holds {kind.value}, where numbers are needed. {cure}.")
        numbers = values.to_numpy(float, na_value=np.nan)
        if never:
            return np.where(np.isnan(numbers), np.inf, numbers)
        self.reject(name, np.isinf(numbers), "is infinite", "Give a finite number.")
        return numbers

    def durations(self, name: str, never: bool = False) -> np.ndarray:
        values = self.numbers(name, never)
        cure = "A duration is zero or more: correct it, or leave such rows out with where."
        self.reject(name, values < 0, "is negative", cure)
        return values

    def dates(self, name: str) -> Dates:
        if (dates := self._checked(name).dates) is None:
            cure = SERIAL_CURE if self.holds_serial_dates(name) else "Give dates such as 2020-12-31."
            self.reject(name, ~self.is_missing(name), "is not a date", cure)
            return Dates.of(pd.Series(np.full(len(self), "NaT", "M8[us]")))
        return dates if self.rows is None else dates.take(self.rows)

    def holds_serial_dates(self, name: str) -> bool:
        return self.type_of(name) is Type.NUMBER and are_serial_dates(self.numbers(name, never=True))

    def former_dates(self, name: str) -> Dates | None:
        """Those that the column's durations were counted to, if any."""
        if name not in self.as_dates:
            return None
        return replace(self, columns={name: self.as_dates[name]}).dates(name)

    def flags(self, name: str, cure: str = "Recode it as 1 for yes and 0 for no.") -> np.ndarray:
        """True where the column is 1, true or yes. A missing value is false."""
        column = self._checked(name)
        numbers = np.full(len(self), np.nan)
        if column.type in (Type.NUMBER, Type.FLAG):
            numbers = self._kept(column.values).to_numpy(float, na_value=np.nan)
        if (bad := (numbers != 0) & (numbers != 1) & ~self.is_missing(name)).any():
            self.reject(name, bad, "is neither 0 nor 1", f"Its values are {self.values_found(name)}. {cure}")
        return numbers == 1

    def labelled(self, name: str) -> pd.Series:
        """The names of the values: a package's value labels, the file's spelling, or the values themselves."""
        column = self.columns[name]
        return self.values(name) if column.labels is None else self._kept(column.labels)

    def levels(self, name: str) -> tuple[np.ndarray, list[Any]]:
        """Each row's number among the labels that occur, and those in order: by their numbers, if they have any."""
        codes, levels = pd.factorize(self.labelled(name), sort=True)
        column = self.columns[name]
        numbers = column.values if column.type is Type.NUMBER and column.labels is not None else column.numbers
        if numbers is None or isinstance(levels.dtype, pd.CategoricalDtype) or column.type is Type.DATE:
            return codes, list(levels)
        each = np.zeros(len(levels) + 1)
        each[codes] = self._kept(numbers).to_numpy(float)
        order = np.argsort(each[:-1], kind="stable")
        return np.append(np.argsort(order), -1)[codes], list(levels[order])

    def codes(self, name: str) -> np.ndarray:
        return self.levels(name)[0]

    def equals_any(self, name: str, wanted: Sequence[str | float]) -> np.ndarray:
        """Where the column has one of these labels, or the code of one."""
        column, (codes, levels) = self.columns[name], self.levels(name)
        chosen = np.zeros(len(self), bool)
        for value in wanted:
            if named := matching_labels(levels, value):
                chosen |= np.isin(codes, named)
            elif shared := [code for code, label in column.value_labels.items() if label == value]:
                chosen |= self._kept(column.values).isin(shared).to_numpy()
            elif column.labels is not None:
                own, values = pd.factorize(self._kept(column.values))
                flag = flag_value(str(value)) if column.type is Type.FLAG else None
                chosen |= np.isin(own, matching_labels(list(values), value if flag is None else flag))
        return chosen

    def values_found(self, name: str) -> str:
        column = self.columns[name]
        values = column.values if column.labels is None or column.value_labels else column.labels
        levels, labels = list(pd.factorize(self._kept(values), sort=True)[1]), column.value_labels
        listed = (_shown(level) + (f" ({labels[level]})" if level in labels else "") for level in levels[:10])
        return ", ".join(listed) + (" and more" if len(levels) > 10 else "")

    def groups(self, by: Sequence[str]) -> Iterator[tuple[dict[str, object], np.ndarray]]:
        """Each combination of the `by` columns that occurs, in sorted order, with its rows."""
        if not by:
            yield {}, np.arange(len(self))
            return
        codes, levels = zip(*map(self.levels, by), strict=True)
        members = pd.DataFrame(dict(enumerate(codes))).groupby(list(range(len(by)))).indices
        cure = "Is it an identifier or a continuous variable? Group it more coarsely."
        limits.require(len(members), limits.GROUPS, f"The number of groups by {', '.join(by)}", cure)
        for _, rows in sorted(members.items()):
            yield {name: levels[k][codes[k][rows[0]]] for k, name in enumerate(by)}, rows

    def digest(self) -> str:
        """A hash of all that an estimator can read from the rows, whatever format they came in."""
        hashed = hashlib.sha256()
        for name, column in sorted(self.columns.items()):
            hashed.update(repr([name, dict(column.value_labels), column.stored_as == "float32"]).encode())
            if (dates := column.dates) is not None:
                dates = dates.take(self.positions)
                hashed.update(repr([str(dates.zone), dates.grain]).encode())
                hashed.update(dates.wall.tobytes() + dates.offset.tobytes())
            for values in (column.values if dates is None else None, column.labels, column.numbers):
                hashed.update(b"|" if values is None else _digest(self._kept(values)))
        return hashed.hexdigest()


def _digest(values: pd.Series) -> bytes:
    if values.dtype.kind in "biuf":
        numbers = np.ascontiguousarray(values.to_numpy(float, na_value=np.nan))
        if values.dtype.kind == "f" or not are_long(numbers):
            return hashlib.sha256(numbers.data).digest()
    codes, levels = pd.factorize(values)
    # The order of categories decides the base, and how they compare. Text is in the order of its spelling.
    order = []
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = list(map(str, (values if values.cat.ordered else values.cat.remove_unused_categories()).cat.categories))
    described = [str(level) for level in levels], [] if order == sorted(order) else order
    return hashlib.sha256(repr(described).encode() + codes.astype(np.int64).tobytes()).digest()


def matching_labels(levels: Sequence[object], wanted: object) -> list[int]:
    """Which of the data's values the user typed, perhaps as text on a command line: by spelling, or else by meaning."""
    if spelt := [k for k, level in enumerate(levels) if str(level) == str(wanted)]:
        return spelt
    meaning = _meaning(wanted)
    return [k for k, level in enumerate(levels) if _meaning(level) == meaning]


def places_of_labels(levels: Sequence[object], wanted: Iterable[object]) -> list[int | None]:
    """The first of `matching_labels` for each of many values, or None. A flag may have any of its spellings."""
    backwards = list(enumerate(levels))[::-1]
    by_spelling = {str(level): k for k, level in backwards}
    by_meaning = {_meaning(level): k for k, level in backwards}
    flags = flag_places(levels)
    return [by_spelling.get(str(each), by_meaning.get(_meaning(each), flags.get(str(each).lower()))) for each in wanted]


def _meaning(value: object) -> Decimal | str:
    """A number however it is spelt, and a date with or without the time of midnight or the first of the month.

    The same goes for the code that `named_codes` puts after a label.
    """
    try:
        number = Decimal(int(value) if isinstance(value, bool | np.bool_) else str(value))
    except ArithmeticError:
        text = re.sub(r"( \(-?\d+)\.0\)$", r"\1)", str(value).removesuffix(" 00:00:00"))
        return re.sub(r"^(\d{4}-\d\d)-01$", r"\1", text)
    return str(value) if number.is_nan() else number


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return repr(value[:40]) if isinstance(value, str) else str(value)
