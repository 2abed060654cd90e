"""Every estimator's keywords, read from its signature: the one source for Python, the command line and job files."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_args

from jaxdur.api import options
from jaxdur.api.kinds import Kind
from jaxdur.errors import DataError, suggest

if TYPE_CHECKING:
    from jaxdur.results.result import Result

REQUIRED = inspect.Parameter.empty
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Keyword(NamedTuple):
    kind: Kind
    default: Any
    optional: bool
    help: str


@dataclass(frozen=True)
class Estimator:
    name: str
    title: str
    description: str
    keywords: dict[str, Keyword]

    def check(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Every keyword in its plain form, with defaults filled in."""
        for name in arguments.keys() - self.keywords.keys():
            raise DataError(f"{self.name} has no argument {name!r}. {suggest(name, self.keywords, most=50)}")
        checked = {}
        for name, keyword in self.keywords.items():
            value = arguments.get(name, keyword.default)
            if value is REQUIRED:
                raise DataError(f"{self.name} needs the argument {name!r}. {keyword.help}")
            checked[name] = None if value is None and keyword.optional else keyword.kind.check(value, name)
        if checked["event"] is None and checked["origin"] is None:
            raise DataError(
                f"{self.name} needs the argument 'event': the column that is 1 for an exit, 0 for censoring."
            )
        if checked["origin"] is None and checked["observed_until"] is not None:
            raise DataError("observed_until censors spells that are given by dates, so it needs origin.")
        return checked | {"by": checked["by"] or []}

    def chosen(self, checked: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that differ from their defaults, so that a keyword added later changes no fingerprint."""
        return {name: value for name, value in checked.items() if value != self.keywords[name].default and value != []}


ESTIMATORS: dict[str, Estimator] = {}


def find_estimator(name: Any) -> Estimator:
    """By the function itself, or by its name with underscores or hyphens."""
    key = str(getattr(name, "__name__", name)).replace("-", "_")
    if key not in ESTIMATORS:
        raise DataError(
            f"{'estimator is missing' if name is None else f'Unknown estimator {name!r}'}. {suggest(key, ESTIMATORS)}"
        )
    return ESTIMATORS[key]


def documented_parameters(docstring: str) -> tuple[str, dict[str, str]]:
    """The description, and the text of each parameter, of a docstring in NumPy's style."""
    description, _, listing = inspect.cleandoc(docstring).partition("\n\nParameters\n----------\n")
    entries = re.findall(r"^(\w+)\n((?: +.+\n?)+)", listing, re.MULTILINE)
    return description, {name: " ".join(text.split()) for name, text in entries}


def estimator(title: str) -> Callable[[_Function], _Function]:
    """Register a public function, and complete its docstring with the keywords that it shares with others."""

    def register(function: _Function) -> _Function:
        description, own = documented_parameters(function.__doc__ or "")
        texts = options.HELP | own
        parameters = [p for p in inspect.signature(function).parameters.values() if p.kind == p.KEYWORD_ONLY]
        declared = {p.name: (p.annotation, p.default) for p in parameters}
        declared |= {name: (hint, options.DEFAULTS.get(name)) for name, hint in options.Options.__annotations__.items()}
        del declared["client"]  # It is no setting of the estimate, and neither a flag nor a job file can hold one.
        keywords = {
            name: Keyword(_kind(hint), default, type(None) in get_args(hint), texts.get(name, ""))
            for name, (hint, default) in declared.items()
        }
        ESTIMATORS[function.__name__] = Estimator(function.__name__, title, description, keywords)
        listing = "\n".join(f"{name}\n    {texts.get(name, '')}" for name in ["data", *keywords, "client"])
        function.__doc__ = f"{description}\n\nParameters\n----------\n{listing}\n"
        return function

    return register


def _kind(hint: Any) -> Kind:
    arguments = get_args(hint)
    return arguments[-1] if isinstance(arguments[-1], Kind) else _kind(arguments[0])


def run(name: str, arguments: dict[str, Any]) -> "Result":
    """Call an estimator with its function's `locals()`."""
    from jaxdur.api.driver import estimate

    keywords = {key: value for key, value in arguments.items() if key not in ("data", "options")}
    keywords |= arguments["options"]
    client = keywords.pop("client", None)
    return estimate(ESTIMATORS[name], arguments["data"], keywords, client)
