"""The user's rows, handed out as checked arrays. Every complaint names the column, the row and the cure."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxdur import limits
from jaxdur.data.cells import MISSING, flag_value
from jaxdur.data.expressions import Expression
from jaxdur.data.source import Locate
from jaxdur.errors import DataError, plural

_ROWS_NAMED = 3


@dataclass(frozen=True)
class Table:
    """`frame`'s index holds each row's position in the source, which `locate` turns into words."""

    frame: pd.DataFrame
    locate: Locate
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: np.ndarray) -> "Table":
        return self if rows.dtype == bool and rows.all() else replace(self, frame=self.frame.iloc[rows])

    def reject(self, column: str, bad: np.ndarray, problem: str, cure: str) -> None:
        """Raise if any row is `bad`. `problem` completes "Column x ... in 3 rows"."""
        if not bad.any():
            return
        first = np.flatnonzero(bad)[:_ROWS_NAMED]
        places = [self.locate(int(self.frame.index[row])) for row in first]
        if column in self.frame:
            values = self.frame[column].iloc[first].tolist()
            places = [p if pd.isna(v) else f"{_shown(v)} in {p}" for p, v in zip(places, values, strict=True)]
        listed = ", ".join(places) + (", ..." if bad.sum() > _ROWS_NAMED else "")
        raise DataError(f"Column {column!r} {problem} in {plural(bad.sum(), 'row')}: {listed}. {cure}")

    def is_missing(self, column: str) -> np.ndarray:
        values = self.frame[column]
        missing = values.isna().to_numpy()
        return missing | values.isin(MISSING).to_numpy(bool) if values.dtype.kind == "O" else missing

    def numbers(self, column: str, never: bool = False) -> np.ndarray:
        """Floats. With `never`, an empty cell is a duration that was never reached, and becomes infinity."""
        values = self.frame[column]
        if values.dtype.kind in "mM":
            raise DataError(
                f"Column {column!r} holds dates or time spans. Give a number of days or weeks, or for dates name "
                "the start in origin."
            )
        missing = self.is_missing(column)
        numbers = _as_floats(values)
        self.reject(column, np.isnan(numbers) & ~missing, "is not a number", self._number_cure(values))
        if never:
            return np.where(missing, np.inf, numbers)
        self.reject(column, np.isinf(numbers), "is infinite", "Give a finite number.")
        return numbers

    def durations(self, column: str, never: bool = False) -> np.ndarray:
        values = self.numbers(column, never)
        cure = "A duration is zero or more: correct it, or leave such rows out with where."
        self.reject(column, values < 0, "is negative", cure)
        return values

    def flags(self, column: str, cure: str = "Recode it as 1 for yes and 0 for no.") -> np.ndarray:
        """True where the column is 1, true or yes. A missing value is false."""
        values = self.frame[column]
        if values.dtype.kind == "O":
            codes, levels = pd.factorize(values)
            numbers = np.append(_as_floats(pd.Series([flag_value(level) for level in levels], dtype=object)), 0)[codes]
        else:
            numbers = _as_floats(values)
        bad = (numbers != 0) & (numbers != 1) & ~self.is_missing(column)
        if bad.any():
            self.reject(column, bad, "is neither 0 nor 1", f"Its values are {self.values_found(column)}. {cure}")
        return numbers == 1

    def labelled(self, column: str) -> pd.Series:
        """The column with Stata's or SPSS's value labels in place of its codes, in the order of the codes."""
        values, labels = self.frame[column], self.value_labels.get(column)
        if not labels:
            return values
        codes, levels = pd.factorize(values, sort=True)
        names = [labels.get(level, f"{level:.15g}" if isinstance(level, float) else str(level)) for level in levels]
        # Two codes with one label stay two groups.
        names = [
            f"{name} ({level})" if names.count(name) > 1 else name for name, level in zip(names, levels, strict=True)
        ]
        return pd.Series(pd.Categorical.from_codes(codes, names), values.index)

    def equals_any(self, column: str, wanted: Sequence[Any]) -> np.ndarray:
        (codes, levels), labels = pd.factorize(self.frame[column]), self.value_labels.get(column, {})
        hits = [any(same_label(level, value) or labels.get(level) == value for value in wanted) for level in levels]
        return np.array([*hits, False])[codes]

    def values_found(self, column: str) -> str:
        levels = _factorize(self.frame[column])[1]
        labels = self.value_labels.get(column, {})
        return ", ".join(
            _shown(level) + (f" ({labels[level]})" if level in labels else "") for level in levels[:10]
        ) + (" and more" if len(levels) > 10 else "")

    def codes(self, column: str) -> np.ndarray:
        return _factorize(self.frame[column])[0]

    def columns_for(self, expression: Expression) -> dict[str, pd.Series]:
        """A labelled column is its labels where it is compared with text, and its codes elsewhere."""
        return {
            name: self.labelled(name) if name in expression.beside_text else self.frame[name]
            for name in expression.columns
        }

    def matching(self, condition: Expression) -> np.ndarray:
        chosen = condition(self.columns_for(condition))
        if not isinstance(chosen, pd.Series) or not pd.api.types.is_bool_dtype(chosen):
            raise DataError(f"where: {condition.text!r} is not true or false for each row. Write a comparison.")
        return chosen.fillna(False).to_numpy(bool)

    def groups(self, by: Sequence[str]) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        """Each combination of the `by` columns that occurs, in sorted order, with its rows."""
        if not by:
            yield {}, np.arange(len(self))
            return
        codes, levels = zip(*(_factorize(self.labelled(column)) for column in by), strict=True)
        members = pd.DataFrame(dict(enumerate(codes))).groupby(list(range(len(by)))).indices
        cure = "Is it an identifier or a continuous variable? Group it more coarsely."
        limits.require(len(members), limits.GROUPS, f"The number of groups by {', '.join(by)}", cure)
        for _, rows in sorted(members.items()):
            yield {name: levels[k][codes[k][rows[0]]] for k, name in enumerate(by)}, rows

    def digest(self) -> str:
        """A hash of the values used, which does not depend on the format that they came in."""
        hashed = hashlib.sha256()
        for name in sorted(self.frame):
            values = self.frame[name]
            hashed.update((name + (repr(self.value_labels[name]) if name in self.value_labels else "")).encode())
            if values.dtype.kind in "biuf":
                hashed.update(np.ascontiguousarray(_as_floats(values)).data)
            else:
                codes, levels = pd.factorize(values)
                hashed.update(repr([str(level) for level in levels]).encode() + codes.astype(np.int64).tobytes())
        return hashed.hexdigest()

    @staticmethod
    def _number_cure(values: pd.Series) -> str:
        has_commas = values.dtype.kind == "O" and values.head(1000).astype(str).str.contains(r"\d,\d").any()
        if values.head(100).astype(str).str.fullmatch(r"\d+[-/.]\w+[-/.]\d+.*").any():
            return "For dates, name the column of start dates in origin."
        return "Use one decimal mark throughout." if has_commas else "Correct it, or leave it empty if it is unknown."


def same_label(level: Any, wanted: Any) -> bool:
    """Whether a value in the data is the one that the user typed, perhaps as text on a command line."""
    if str(level) == str(wanted):
        return True
    try:
        return float(level) == float(wanted)
    except (TypeError, ValueError):
        return False


def _as_floats(values: pd.Series) -> np.ndarray:
    if values.dtype.kind == "O":
        values = pd.to_numeric(values.astype(object), errors="coerce")
    if values.dtype.kind == "f" and values.dtype.itemsize == 4:
        # Stata's default type. Widened bit by bit, its 0.1 would lie just after a time of 0.1 that the user asks for.
        return pa.array(values).cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values.to_numpy(float, na_value=np.nan)


def _factorize(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        values = values.astype(str)
    codes, levels = pd.factorize(values, sort=True)
    return codes, list(levels)


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else repr(value[:40]) if isinstance(value, str) else str(value)
