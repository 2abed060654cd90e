"""The kinds of keyword: what a caller may give, what the estimator gets, and the check between the two."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar, dataclass_transform

from jaxdur.data.roles import Role, Uses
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
    """`uses` lists the data's columns that a checked value names, each with its role.

    `many` takes several command-line words. The numbers of a `timed` keyword go on the clock, and those of a `width`
    also suggest its step.
    """

    check: checks.Check[object]
    many: bool = False
    uses: Callable[[Any], Uses] = lambda _: ()
    may_be_empty: bool = False
    timed: bool = False
    width: bool = False


def choice(*names: str, **aliases: str) -> Kind:
    return Kind(checks.choice(*names, **aliases))


def column_kind(role: Role, check: checks.Check[object] = checks.column, may_be_empty: bool = False) -> Kind:
    """For a keyword that names one or more columns, or gives a duration in their place."""
    return Kind(
        check=check,
        many=check is checks.columns,
        uses=lambda value: [(name, role) for name in checks.items(value) if isinstance(name, str)],
        may_be_empty=may_be_empty,
        timed=check is checks.number_or_column,
    )


def _design_columns(value: Bootstrap) -> Uses:
    named = {"cluster": value.cluster, "strata": value.strata}
    return [(checks.text(column, key), Role.LABEL) for key, column in named.items() if column is not None]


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

DurationColumn = Annotated[Word, column_kind(Role.DURATION)]
NumberColumn = Annotated[MaybeWord, column_kind(Role.NUMBER)]
FlagColumn = Annotated[MaybeWord, column_kind(Role.FLAG)]
GroupColumns = Annotated[Keyword[Names | None, list[str]], column_kind(Role.LABEL, checks.columns)]
StratumColumns = Annotated[MaybeWords, column_kind(Role.LABEL, checks.columns)]
Formula = Annotated[Keyword[Names | None, str | None], Kind(checks.formula, uses=checks.formula_uses)]
Text = Annotated[MaybeWord, Kind(checks.text)]
Flag = Annotated[Keyword[bool, bool], Kind(checks.flag)]
Date = Annotated[Keyword[DateLike | None, str | float | None], Kind(checks.date)]
Labels = Annotated[Keyword[object | None, list[checks.Label] | None], Kind(checks.labels, many=True)]
Length = Annotated[MaybeNumber, Kind(checks.positive, timed=True)]
Width = Annotated[MaybeNumber, Kind(checks.positive, timed=True, width=True)]
Duration = Annotated[MaybeNumber, Kind(checks.duration, timed=True)]
Durations = Annotated[MaybeNumbers, Kind(checks.several(checks.duration), many=True, timed=True)]
Cuts = Annotated[MaybeNumbers, Kind(checks.cuts, many=True, timed=True)]
Resampling = Annotated[Keyword[int | Bootstrap | None, Bootstrap | None], Kind(checks.bootstrap, uses=_design_columns)]

# A column of durations in which an empty cell means never.
STARTS = column_kind(Role.DURATION, may_be_empty=True)
# A duration for everyone, or such a column.
Moment = Annotated[MaybeEither, column_kind(Role.DURATION, checks.number_or_column, may_be_empty=True)]
