"""Each column's type, decided once: from the file's own types, and where it has none from the column's roles."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from jaxdur.data.cells import NOT_AVAILABLE, Numbers, Text, are_long, arrow_series, cast_cells, spelled, widened
from jaxdur.data.roles import DURATIONS, Role
from jaxdur.data.source import Lost, Raw, Source
from jaxdur.data.time.dates import (
    SERIAL_CURE,
    Dates,
    are_serial_dates,
    day_order,
    in_unit,
    looks_like_date,
    needs_day_order,
    parse_dates,
    shows_day_order,
)
from jaxdur.errors import DataError

_AS_NUMBERS = DURATIONS | {Role.NUMBER, Role.CALENDAR}
_AS_LABELS = {Role.LABEL, Role.CODE}
_IN_FILTERS = {Role.FILTER, Role.BESIDE_TEXT}
_MANY_AMOUNTS = 20
_SAMPLE = 300


class Type(Enum):
    NUMBER = "numbers"
    FLAG = "flags"
    LABEL = "text"
    DATE = "dates"
    SPAN = "time spans"


class Complaint(NamedTuple):
    """Cells that could not be read. They are an error only if their rows are used."""

    rows: np.ndarray
    problem: str
    cure: str


@dataclass(frozen=True)
class Column:
    """`values` are missing in the rows of a complaint. A time span's are numbers in the call's unit.

    `labels` name the values, where they are not their own names: a package's value labels, or the file's spelling.
    `numbers` are those that dates or labels were written as. `stored_as` is the source's own type for numbers, where
    that matters.
    """

    type: Type
    values: pd.Series
    labels: pd.Series | None = None
    numbers: pd.Series | None = None
    dates: Dates | None = None
    complaints: Sequence[Complaint] = ()
    written: Text | None = None
    day_first: bool | None = None  # if some of its dates show that
    value_labels: Mapping[float | str, str] = field(default_factory=dict)
    stored_as: Literal["text", "float32"] | None = None
    lost: Lost | None = None
    frequency: str | None = None  # of periods, such as the quarters of a fiscal year

    @property
    def declared(self) -> list[object]:
        """Its categories, or its value labels and their codes, whether or not a row has them."""
        categories = getattr(self.values.dtype, "categories", ())
        return [*categories, *self.value_labels, *self.value_labels.values()]

    @property
    def order(self) -> pd.Index | None:
        """Its ordered categories, unless they are numbers in their own order."""
        kind = self.values.dtype
        if not isinstance(kind, pd.CategoricalDtype) or not kind.ordered:
            return None
        return None if self.numbers is not None and kind.categories.is_monotonic_increasing else kind.categories

    @property
    def has_text(self) -> bool:
        """Whether its values can be compared with text: they are labels, or have labels or a spelling of their own."""
        return self.type is Type.LABEL or self.labels is not None

    @property
    def has_labels(self) -> bool:
        """Whether its values have names. The spellings of dates are none."""
        return self.has_text and self.type is not Type.DATE


@dataclass(frozen=True, kw_only=True)
class Schema:
    """What a call says about its columns. With `dated`, durations are counted from an origin, and may be dates."""

    roles: Mapping[str, set[Role]]
    may_be_empty: Collection[str] = ()
    dated: bool = False
    unit: str = "days"
    date_format: str | None = None
    day_first: bool | None = None  # for dates that do not show it themselves
    decimal: str | None = None

    @property
    def plain(self) -> list[str]:
        """The columns whose spelling does not matter, so that a reader may parse them if they are plainly numbers."""
        spelt = {*_AS_LABELS, *_IN_FILTERS, Role.ORIGIN, Role.CALENDAR, *(DURATIONS if self.dated else ())}
        return [] if self.decimal == "," else [name for name, roles in self.roles.items() if not roles & spelt]

    def apply(self, source: Source) -> dict[str, Column]:
        typings = {name: _Typing(self, name, raw, source.usual_decimal) for name, raw in source.columns.items()}
        # The columns that durations are counted from are taken to order day and month alike.
        counted = [each for each in typings.values() if each.wants_dates and each.written_dates]
        order = day_order(text for each in counted if each.iso_dates is None for text in each.text.filled())
        return {
            name: replace(each.column(order), value_labels=each.raw.value_labels, lost=each.raw.lost)
            for name, each in typings.items()
        }


def named_codes(values: pd.Series, labels: Mapping[float | str, str]) -> pd.Series:
    """The value labels of a column, in the order of their codes."""
    codes, levels = pd.factorize(values, sort=True)
    names = [labels.get(level, spelled(level)) for level in levels.tolist()]
    # Two codes with one label stay two groups.
    shared = {name for name, count in Counter(names).items() if count > 1}
    names = [f"{name} ({level})" if name in shared else name for name, level in zip(names, levels, strict=True)]
    return pd.Series(pd.Categorical.from_codes(codes, names))


def _whole_numbers(text: Text) -> pd.Series | None:
    """With all their digits, if every cell that is filled is a whole number of 64 bits."""
    try:
        return arrow_series(pa.chunked_array([pa.array(text.series(text.missing), pa.string()).cast(pa.int64())]))
    except pa.ArrowInvalid:
        return None


class _Typing:
    def __init__(self, schema: Schema, name: str, raw: Raw, usual_decimal: str) -> None:
        self.schema, self.name, self.raw, self.usual = schema, name, raw, usual_decimal
        self.roles = schema.roles[name]
        self.wants_dates = bool(self.roles & {Role.ORIGIN, Role.CALENDAR} or (schema.dated and self.roles & DURATIONS))
        self.frequency: str | None = None
        self.cells = raw.cells if isinstance(raw.cells, pa.ChunkedArray) else self._plain(raw.cells)
        self.typed = isinstance(self.cells, pd.Series) and raw.typed
        self.kind = self.cells.dtype.kind if isinstance(self.cells, pd.Series) else "O"

    def _plain(self, values: pd.Series) -> pd.Series:
        if isinstance(values.dtype, pd.CategoricalDtype):
            if not self.roles & (_AS_NUMBERS | {Role.ORIGIN, Role.FLAG}) and not self._filters_by_date(values):
                return values
            values = values.astype(object)
        if isinstance(values.dtype, pd.PeriodDtype):
            self.frequency = values.array.freqstr
            monthly = values.dtype.freq.rule_code[0] in "MQYA"
            self.raw, values = self.raw._replace(grain="month" if monthly else None), values.dt.to_timestamp()
        if values.dtype != object:
            return values
        # Truths with gaps are the same flag as those without.
        return values.astype("boolean") if infer_dtype(values) == "boolean" else values.infer_objects()

    def _filters_by_date(self, values: pd.Series) -> bool:
        """Categories without an order of their own compare as dates, if that is what they are."""
        categories = values.cat.categories[:_SAMPLE]
        are_dates = categories.dtype.kind == "M" or all(isinstance(c, str) and looks_like_date(c) for c in categories)
        return self.roles <= _IN_FILTERS and not values.cat.ordered and are_dates

    @cached_property
    def text(self) -> Text:
        try:
            return Text.of(self.cells)
        except (TypeError, pa.ArrowNotImplementedError):
            raise DataError(
                f"Column {self.name!r} holds lists or records, where each row needs one value. Make a column of the "
                "value that you mean."
            ) from None

    def column(self, order: tuple[bool | None, str]) -> Column:
        if self.kind == "M":
            dates = Dates.of(self.cells, self.raw.grain)
            return Column(Type.DATE, self.cells, numbers=self.raw.numbers, dates=dates, frequency=self.frequency)
        if self.kind == "m":
            return Column(Type.SPAN, pd.Series(in_unit(self.cells.to_numpy(), self.schema.unit)))
        if isinstance(self.cells, pd.Series) and isinstance(self.cells.dtype, pd.CategoricalDtype):
            return self._categories()
        if self.written_dates:
            return self._dates(order)
        if self.kind in "biuf":
            values = widened(self.cells)
            column = Column(Type.FLAG if self.kind == "b" else Type.NUMBER, values, self._value_labels(values))
            return (
                replace(column, stored_as="float32") if self.kind == "f" and self.cells.dtype.itemsize == 4 else column
            )
        if (plain := self._plain_numbers()) is not None:
            return Column(Type.NUMBER, plain)
        return self._from_text()

    def _plain_numbers(self) -> pd.Series | None:
        """Spelling matters in labels, so they do not take this quick way."""
        spelling_matters = self.roles & {*_AS_LABELS, Role.BESIDE_TEXT}
        if (
            spelling_matters
            or not isinstance(self.cells, pa.ChunkedArray)
            or (self.schema.decimal or self.usual) != "."
        ):
            return None
        numbers = cast_cells(self.cells, pa.int64(), pa.float64())
        # Long identifiers must not be compared by their roundings.
        return None if numbers is not None and numbers.dtype.kind == "f" and are_long(numbers) else numbers

    def _value_labels(self, values: pd.Series) -> pd.Series | None:
        return named_codes(values, self.raw.value_labels) if self.raw.value_labels else None

    def _categories(self) -> Column:
        values, categories = self.cells, self.cells.cat.categories
        numbers = None
        if categories.dtype.kind in "biuf":
            own = widened(pd.Series(categories))
            own = own.convert_dtypes() if own.dtype.kind in "iu" and are_long(own) else own.astype(float)
            numbers = pd.Series(own.array.take(values.cat.codes.to_numpy(), allow_fill=True), values.index)
        return Column(Type.LABEL, values.cat.remove_categories(categories[categories.isin([""])]), numbers=numbers)

    @cached_property
    def iso_dates(self) -> pd.Series | None:
        if self.schema.date_format or not isinstance(self.cells, pa.ChunkedArray) or not self.wants_dates:
            return None
        return cast_cells(self.cells, pa.timestamp("us"))

    @cached_property
    def written_dates(self) -> bool:
        """Whether cells of text, or numbers such as 20201231, are dates."""
        in_filter = self.roles & _IN_FILTERS and not self.roles & _AS_NUMBERS
        if self.kind in "bmM" or not (self.wants_dates or in_filter):
            return False
        if Role.ORIGIN in self.roles:
            return True
        filled = self.cells.drop_null() if isinstance(self.cells, pa.ChunkedArray) else self.cells.dropna()
        some = Text.of(filled.take(np.arange(0, len(filled), len(filled) // _SAMPLE + 1)))
        some = self.text if some.missing.all() else some
        texts = some.trimmed.to_pylist()
        dates = ~np.isnat(parse_dates(texts, self.schema.date_format, True).wall) | list(map(looks_like_date, texts))
        if self.wants_dates:
            no_numbers = np.isnan(some.numbers(self.schema.decimal, self.usual).values).all()
            return some.mostly(dates) or bool(no_numbers and not some.holds_spans)
        # In a filter alone, digits are dates only if they are compared with text.
        return some.mostly(dates & (Role.BESIDE_TEXT in self.roles or ~some.matches(r"^[\d.]{1,8}$")))

    def _dates(self, order: tuple[bool | None, str]) -> Column:
        if self.iso_dates is not None:
            return Column(Type.DATE, self.iso_dates, dates=Dates.of(self.iso_dates))
        text, texts = self.text, self.text.trimmed.to_pylist()
        if not self.wants_dates and ((own := day_order(texts))[0] is not None or not self.schema.dated):
            order = own
        if order[0] is None and self.schema.day_first is not None:
            order = self.schema.day_first, ""
        day_first, doubt = (None, "") if self.schema.date_format else order
        levels = parse_dates(texts, self.schema.date_format, day_first)
        unread = np.isnat(levels.wall) & ~text.missing
        unclear = unread & np.array([bool(doubt) and needs_day_order(each) for each in texts])
        serial = unread & ~np.isnan(self._numbers.values) & are_serial_dates(self._numbers.values[unread])
        cure = "Say which, as in date_format='%d/%m/%Y'."
        complaints = self._complaints(
            (unclear, f"does not show whether the day or the month comes first ({doubt})", cure),
            (serial, "is not a date", SERIAL_CURE),
            (unread, "is not a date", "Correct it, or give the spelling as in date_format='%d/%m/%y'."),
        )
        dates, numbers = levels.take(text.codes), self._numbers.values
        return Column(
            type=Type.DATE,
            values=pd.Series(dates.wall),
            labels=self._labels().values if self.kind == "O" and self.roles - _AS_NUMBERS - {Role.ORIGIN} else None,
            numbers=pd.Series(numbers[text.codes]) if not np.isnan(numbers[~text.missing]).any() else None,
            dates=dates,
            complaints=complaints,
            written=text,
            day_first=day_first if any(map(shows_day_order, texts)) else None,
        )

    @cached_property
    def _numbers(self) -> Numbers:
        return self.text.numbers(self.schema.decimal, self.usual)

    def _from_text(self) -> Column:
        text, roles = self.text, self.roles
        if (roles & DURATIONS or not roles - _IN_FILTERS) and text.holds_spans:
            spans = in_unit(text.spans(), self.schema.unit)
            unread = np.isnan(spans) & ~text.missing, "is not a time span", "Write it as in '5 days 03:00:00'."
            return Column(Type.SPAN, pd.Series(spans[text.codes]), complaints=self._complaints(unread), written=text)
        if text.is_flag and roles - _IN_FILTERS != {Role.LABEL}:
            return self._flags()
        if roles & _AS_NUMBERS:
            return self._number_column()
        if Role.FLAG in roles:
            return self._flags() if np.isnan(self._numbers.values[~text.missing]).any() else self._number_column()
        numeric = ~np.isnan(self._numbers.values)
        amounts = (numeric | text.amounts) & ~text.missing
        if Role.COVARIATE in roles and (text.mostly(numeric) or amounts.sum() > max(_MANY_AMOUNTS, len(amounts) / 2)):
            return self._number_column()
        if roles <= _AS_LABELS and text.missing.all():  # NA in quotation marks is a label, unless it is among numbers.
            return self._labels()
        if not self._own_text and (numeric[~text.missing].all() if roles & _AS_LABELS else text.mostly(numeric)):
            return self._number_column()
        return self._labels()

    @property
    def _own_text(self) -> bool:
        """Whether the source itself says that the column is text."""
        return self.typed and bool(np.isnan(self.text.given[~self.text.missing]).all())

    def _complaints(self, *found: tuple[np.ndarray, str, str]) -> list[Complaint]:
        """From masks of the distinct cells."""
        errors = self.text.spreadsheet_errors
        if (
            self.name in self.schema.may_be_empty
        ):  # where an empty cell has a meaning, a failed look-up must not take it
            errors = errors | self.text.among([NOT_AVAILABLE])
        found = ((errors, "has a spreadsheet error", "Mend the formula, or empty the cell."), *found)
        return [Complaint(mask[self.text.codes], problem, cure) for mask, problem, cure in found if mask.any()]

    def _number_column(self) -> Column:
        text, (values, ambiguous) = self.text, self._numbers
        unread = np.isnan(values) & ~text.missing
        if unread.any() and any(map(looks_like_date, text.trimmed.filter(unread)[:_SAMPLE].to_pylist())):
            cure = "For dates, name the column of start dates in origin."
        elif (unread & text.matches(r"^[\d.,]+$")).any():
            cure = "Use one decimal mark throughout."
        else:
            cure = "Correct it, or leave it empty if it is unknown."
            cure += f" For categories, write C({self.name})." * (Role.COVARIATE in self.roles)
            cure += " For codes, put them in quotation marks in where." * (not self.roles - _IN_FILTERS)
        marks = "Remove any marks of thousands, or name the decimal mark in the analysis: decimal='.' or decimal=','."
        complaints = self._complaints(
            (unread, "is not a number", cure),
            (ambiguous, "has a mark that could separate decimals or thousands", marks),
        )
        numbers = pd.Series(np.where(ambiguous, np.nan, values)[text.codes])
        if is_long := are_long(values):
            numbers = whole if (whole := _whole_numbers(text)) is not None else numbers
        elif not numbers.isna().any() and not text.matches(r"[.,eEiI]").any():
            numbers = numbers.astype(np.int64)
        column = Column(
            Type.NUMBER, numbers, complaints=complaints, written=text, stored_as="text" if self._own_text else None
        )
        if not self.roles & (_AS_LABELS | _IN_FILTERS) or (not unread.any() and text.spells_its_numbers(values)):
            return column
        labels = text.series(text.missing)
        if self.roles & (_AS_NUMBERS | {Role.COVARIATE, Role.FLAG}) or unread.any():
            return replace(column, labels=labels)
        if is_long:
            exact = numbers.dtype.kind == "i" and not text.missing[text.codes].any() and not text.matches("^0").any()
            return Column(Type.NUMBER, numbers) if exact else Column(Type.LABEL, labels)
        if self.roles & _AS_LABELS:
            if len(np.unique(values[~text.missing])) == len(set(text.filled())) and not ambiguous.any():
                return Column(Type.LABEL, labels, numbers=numbers)
            order = sorted(set(zip(values[~text.missing].tolist(), text.filled(), strict=True)))
            return Column(Type.LABEL, labels.astype(pd.CategoricalDtype([label for _, label in order])))
        return replace(column, labels=labels)

    def _flags(self) -> Column:
        """A cell that is no flag keeps its number, or has none, and is refused where a flag is needed."""
        text, flags = self.text, self.text.flags()
        values = np.where(np.isnan(flags), self._numbers.values, flags)
        labels = text.series(text.missing)
        if not np.isnan(flags[~text.missing]).any():
            usual = [np.argmax(text.counts * (flags == value)) for value in (0, 1) if (flags == value).any()]
            codes = np.where(np.isnan(flags), -1, flags - flags[usual[0]]).astype(int)[text.codes]
            labels = pd.Series(pd.Categorical.from_codes(codes, text.trimmed.take(usual).to_pylist()))
        return Column(Type.FLAG, pd.Series(values[text.codes]), labels, complaints=self._complaints(), written=text)

    def _labels(self) -> Column:
        text = self.text
        missing = text.missing_label(self.typed)
        if not text.missing.all() and not np.isnan(self._numbers.values[~text.missing]).any():  # NA among numbers
            missing = text.missing
        complaints = self._complaints((text.stray_quotes & ~missing, "has a stray quotation mark", "Remove it."))
        values = text.series(missing, trim=not self.typed)
        return Column(Type.LABEL, values, self._value_labels(values), complaints=complaints, written=text)
