"""The kinds of keyword: what a caller may give, what the estimator gets, and the check between the two."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar, dataclass_transform

from jaxdur.engine.settings import Bootstrap
from jaxdur.estimators.common import checks

Given = TypeVar("Given")
Plain = TypeVar("Plain")


class Keyword(Generic[Given, Plain]):
    """For type checkers alone, which take a field's constructor type from `__set__` and its value's from `__get__`."""

    if TYPE_CHECKING:

        def __get__(self, settings: object, owner: type) -> Plain: ...
        def __set__(self, settings: object, value: Given) -> None: ...


def default(value: object = None) -> Any:
    """A keyword's default. A type checker would not take it for a `Keyword`."""
    return value


@dataclass_transform(kw_only_default=True, field_specifiers=(field,))
def settings_class(cls: type[Plain]) -> type[Plain]:
    """A frozen dataclass of keywords, in which `field()` marks a required one.

    Type checkers are not told that it is frozen: mypy would then read an inherited keyword as its given type.
    """
    return dataclass(frozen=True, kw_only=True)(cls)


@dataclass(frozen=True)
class Kind:
    """`columns` lists the data's columns that a checked value names. `many` takes several command-line words."""

    check: checks.Check[object]
    many: bool = False
    columns: Callable[[Any], Iterable[str]] = lambda _: ()
    labels: bool = False
    may_be_empty: bool = False


def choice(*names: str, **aliases: str) -> Kind:
    return Kind(checks.choice(*names, **aliases))


def _column_if_text(value: float | str) -> list[str]:
    return [value] if isinstance(value, str) else []


def _design_columns(value: Bootstrap) -> list[str]:
    named = {"cluster": value.cluster, "strata": value.strata}
    return [checks.text(column, key) for key, column in named.items() if column is not None]


Many = float | Iterable[float]
Names = str | Sequence[str]
DateLike = str | float | datetime.date

# The types of the keywords, as given and as checked. A keyword that takes None may be left out.
Word = Keyword[str, str]
Number = Keyword[float, float]
Whole = Keyword[int, int]
MaybeWord = Keyword[str | None, str | None]
MaybeWords = Keyword[Names | None, list[str] | None]
MaybeNumber = Keyword[float | None, float | None]
MaybeNumbers = Keyword[Many | None, list[float] | None]
MaybeEither = Keyword[float | str | None, float | str | None]

_COLUMN = Kind(checks.column, columns=checks.items)
_SPARSE_COLUMN = replace(_COLUMN, may_be_empty=True)
_COLUMNS = Kind(checks.columns, many=True, columns=checks.items)
_NUMBER_OR_COLUMN = Kind(checks.number_or_column, columns=_column_if_text)

Column = Annotated[Word, _COLUMN]
OptionalColumn = Annotated[MaybeWord, _COLUMN]
SparseColumn = Annotated[Word, _SPARSE_COLUMN]
OptionalSparseColumn = Annotated[MaybeWord, _SPARSE_COLUMN]
Columns = Annotated[MaybeWords, _COLUMNS]
SparseColumns = Annotated[MaybeWords, replace(_COLUMNS, may_be_empty=True)]
GroupColumns = Annotated[Keyword[Names | None, list[str]], replace(_COLUMNS, labels=True)]
NumberOrColumn = Annotated[MaybeEither, _NUMBER_OR_COLUMN]
EndOfTreatment = Annotated[MaybeEither, replace(_NUMBER_OR_COLUMN, may_be_empty=True)]
Formula = Annotated[Keyword[Names | None, str | None], Kind(checks.formula, columns=checks.formula_columns)]
Text = Annotated[MaybeWord, Kind(checks.text)]
Flag = Annotated[Keyword[bool, bool], Kind(checks.flag)]
Date = Annotated[Keyword[DateLike | None, str | float | None], Kind(checks.date)]
Labels = Annotated[Keyword[object | None, list[checks.Label] | None], Kind(checks.labels, many=True)]
Positive = Annotated[MaybeNumber, Kind(checks.positive)]
Duration = Annotated[MaybeNumber, Kind(checks.duration)]
Durations = Annotated[MaybeNumbers, Kind(checks.several(checks.duration), many=True)]
Cuts = Annotated[MaybeNumbers, Kind(checks.cuts, many=True)]
Resampling = Annotated[
    Keyword[int | Bootstrap | None, Bootstrap | None], Kind(checks.bootstrap, columns=_design_columns, labels=True)
]
