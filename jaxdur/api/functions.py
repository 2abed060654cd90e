"""From a settings class to the public function that takes its keywords."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ParamSpec, Protocol, TypeVar, cast

from jaxdur.api.registry import ESTIMATORS, REQUIRED, Estimator
from jaxdur.estimators.common.settings import CLIENT_HELP, DATA_HELP, Settings

if TYPE_CHECKING:
    from distributed import Client

    from jaxdur.estimators.common.analysis import Analysis
    from jaxdur.estimators.common.study import Study
    from jaxdur.results.result import Result

Keywords = ParamSpec("Keywords")
Checked = TypeVar("Checked", bound=Settings)


class PublicFunction(Protocol[Keywords]):
    __name__: str

    def __call__(self, data: object, *args: Keywords.args, **keywords: Keywords.kwargs) -> "Result": ...


def estimator(
    settings: Callable[Keywords, Checked],
) -> "Callable[[Callable[[Study[Checked]], Analysis]], PublicFunction[Keywords]]":
    """Decorator: registers an analysis of a study, and replaces it by a function of the data and the keywords."""

    def register(analyse: "Callable[[Study[Checked]], Analysis]") -> PublicFunction[Keywords]:
        ESTIMATORS[analyse.__name__] = entry = Estimator(analyse.__name__, cast(type[Settings], settings), analyse)
        return cast(PublicFunction[Keywords], _public_function(entry))

    return register


def _public_function(entry: Estimator) -> Callable[..., "Result"]:
    def function(data: object, *, client: "Client | None" = None, **keywords: object) -> "Result":
        from jaxdur.api.driver import announce, prepare

        for name, keyword in entry.keywords.items():
            if keyword.default is REQUIRED and name not in keywords:
                raise TypeError(f"{entry.name}() needs the keyword argument {name!r}. {keyword.help}")
        return announce(prepare(entry, data, keywords, client is not None).run(client=client))

    named = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    parameters = [
        inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD),
        *(named(name, default=each.default, annotation=each.given) for name, each in entry.keywords.items()),
        named("client", default=None),
    ]
    texts = {"data": DATA_HELP} | {name: each.help for name, each in entry.keywords.items()} | {"client": CLIENT_HELP}
    listing = "".join(f"{name}\n    {text}\n" for name, text in texts.items())
    function.__doc__ = f"{entry.description}\n\nParameters\n----------\n{listing}"
    function.__name__ = function.__qualname__ = entry.name
    function.__module__ = entry.analyse.__module__
    vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation="Result")
    return function
