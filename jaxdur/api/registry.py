"""Every estimator's keywords, read from its settings class: the one source for Python, flags and job files."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args, get_origin

from jaxdur.errors import DataError, suggest
from jaxdur.estimators.common.kinds import Kind
from jaxdur.estimators.common.settings import Settings

if TYPE_CHECKING:
    from jaxdur.estimators.common.analysis import Analysis
    from jaxdur.estimators.common.study import Study

REQUIRED = inspect.Parameter.empty


class Argument(NamedTuple):
    """One keyword of an estimator. `given` is the type that a caller passes."""

    kind: Kind
    default: object
    given: object
    help: str

    @property
    def optional(self) -> bool:
        return type(None) in get_args(self.given)


@dataclass(frozen=True)
class Estimator:
    name: str
    settings: type[Settings]
    analyse: "Callable[[Study[Any]], Analysis]"

    @property
    def description(self) -> str:
        return documented_parameters(self.settings.__doc__ or "")[0]

    @cached_property
    def keywords(self) -> dict[str, Argument]:
        """Time and event, then the estimator's own from the most specific, then those that all estimators take."""
        classes = self.settings.__mro__[:-1]
        texts = {k: text for each in classes[::-1] for k, text in documented_parameters(each.__doc__ or "")[1].items()}
        declared = {each.name: each for each in fields(self.settings) if get_origin(each.type) is Annotated}
        order = ["time", "event", *(name for each in classes for name in inspect.get_annotations(each))]
        keywords = {}
        for name in filter(declared.__contains__, order):
            types, kind = get_args(declared[name].type)
            default = REQUIRED if declared[name].default is dataclasses.MISSING else declared[name].default
            keywords[name] = Argument(kind, default, get_args(types)[0], texts.get(name, ""))
        return keywords

    def check(self, arguments: Mapping[str, object]) -> Settings:
        """Every keyword in its plain form, with defaults filled in."""
        for name in arguments.keys() - self.keywords.keys():
            raise DataError(f"{self.name} has no argument {name!r}. {suggest(name, self.keywords, most=50)}")
        checked: dict[str, Any] = {}
        for name, keyword in self.keywords.items():
            value = arguments.get(name, keyword.default)
            if value is REQUIRED:
                raise DataError(f"{self.name} needs the argument {name!r}. {keyword.help}")
            checked[name] = None if value is None and keyword.optional else keyword.kind.check(value, name)
        checked["by"] = checked["by"] or []
        if (bootstrap := checked["bootstrap"]) is not None and bootstrap.cluster is None:
            checked |= {"bootstrap": dataclasses.replace(bootstrap, cluster=checked["cluster"]), "cluster": None}
        settings = self.settings(**checked)
        if settings.event is None and settings.origin is None:
            raise DataError(
                f"{self.name} needs the argument 'event': the column that is 1 for an exit, 0 for censoring."
            )
        if settings.origin is None and settings.observed_until is not None:
            raise DataError("observed_until censors spells that are given by dates, so it needs origin.")
        return settings

    def recorded(self, settings: Settings) -> dict[str, Any]:
        """The settings as plain values, for a result's metadata."""
        values = {name: getattr(settings, name) for name in self.keywords}
        return values | {"bootstrap": settings.bootstrap and asdict(settings.bootstrap)}

    def chosen(self, recorded: Mapping[str, object]) -> dict[str, object]:
        """The arguments that differ from their defaults, so that a keyword added later changes no fingerprint."""
        return {name: value for name, value in recorded.items() if value != self.keywords[name].default and value != []}


ESTIMATORS: dict[str, Estimator] = {}


def find_estimator(name: object) -> Estimator:
    """By the function itself, or by its name with underscores or hyphens."""
    key = str(getattr(name, "__name__", name)).replace("-", "_")
    if key not in ESTIMATORS:
        problem = "estimator is missing" if name is None else f"Unknown estimator {name!r}"
        raise DataError(f"{problem}. {suggest(key, ESTIMATORS)}")
    return ESTIMATORS[key]


def documented_parameters(docstring: str) -> tuple[str, dict[str, str]]:
    """The description, and the text of each parameter, of a docstring in NumPy's style."""
    description, _, listing = f"\n\n{inspect.cleandoc(docstring)}".partition("\n\nParameters\n----------\n")
    entries = re.findall(r"^(\w+)\n((?: +.+\n?)+)", listing, re.MULTILINE)
    return description.strip(), {name: " ".join(text.split()) for name, text in entries}
