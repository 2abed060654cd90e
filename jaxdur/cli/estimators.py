"""One subcommand per estimator, generated from its keywords."""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from jaxdur.api.registry import REQUIRED, Argument, Estimator, documented_parameters
from jaxdur.cli.cluster import Cluster
from jaxdur.cli.help import DATA, example, purpose, value_word
from jaxdur.cli.output import Output
from jaxdur.engine.settings import Bootstrap
from jaxdur.errors import DataError
from jaxdur.estimators.common import checks
from jaxdur.estimators.common.kinds import Kind
from jaxdur.estimators.common.settings import DATA_HELP

_SPLIT_AT_COMMAS = ("by", "event_value")
_BOOTSTRAP_HELP = documented_parameters(Bootstrap.__doc__ or "")[1]
_BOOTSTRAP_FLAGS = {
    field.name: field.default for field in fields(Bootstrap) if field.name not in ("replicates", "cluster")
}


def estimator_command(estimator: Estimator) -> Callable[..., None]:
    def command(
        data: Path, output: Output = Output(), dask: Cluster = Cluster(), **flags: str | list[str] | bool | None
    ) -> None:
        output.check(data)
        arguments = _arguments(estimator, {name: value for name, value in flags.items() if value is not None})
        estimator.check(arguments)
        from jaxdur.api.driver import prepare

        prepared = prepare(estimator, data, arguments, dask.wanted)
        output.check_plot_kind([panel.kind for panel in prepared.analysis.panels])
        with dask.connect() as client:
            result = prepared.run(client=client)
        output.write(result)

    data_help = Parameter(
        help=DATA_HELP.replace("A DataFrame, or the", "The") + " A - reads standard input.",
        allow_leading_hyphen=True,
        group=DATA,
    )
    parameters = [inspect.Parameter("data", inspect.Parameter.POSITIONAL_ONLY, annotation=Annotated[Path, data_help])]
    parameters += [flag(name, keyword) for name, keyword in estimator.keywords.items()]
    for name, default in _BOOTSTRAP_FLAGS.items():
        parameters.append(flag(name, Argument(Kind(checks.text), default, str | None, _BOOTSTRAP_HELP.get(name, ""))))
    parameters.append(inspect.Parameter("output", inspect.Parameter.KEYWORD_ONLY, default=Output(), annotation=Output))
    parameters.append(inspect.Parameter("dask", inspect.Parameter.KEYWORD_ONLY, default=Cluster(), annotation=Cluster))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    summary, _, rest = re.sub(r"(?<!\n)\n(?!\n)", " ", estimator.description).partition("\n\n")
    command.__doc__ = f"{summary}\n\n{example(estimator)}\n\n{rest}"
    return command


def flag(name: str, keyword: Argument) -> inspect.Parameter:
    """Values stay text here: the keyword's own check reads them, as it does in Python and in job files."""
    is_switch, required = keyword.kind.check is checks.flag, keyword.default is REQUIRED
    shown = "" if required or is_switch or keyword.default is None else f" [default: {keyword.default}]"
    settings = Parameter(
        help=keyword.help + " Put backticks around one that holds a comma." * (name in _SPLIT_AT_COMMAS) + shown,
        group=purpose(name, keyword),
        metavar=None if is_switch else value_word(name, keyword) + "..." * keyword.kind.many,
        show_default=False,
        consume_multiple=keyword.kind.many,
        negative=f"--no-{name.replace('_', '-')}" if is_switch and keyword.default else (),
        json_list=False,
    )
    words = list[str] if keyword.kind.many else str
    hint: Any = bool if is_switch else words
    annotation: Any = Annotated[hint if required else hint | None, settings]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=REQUIRED if required else None, annotation=annotation
    )


def _parts(word: str) -> list[str]:
    """Between the commas that are not in backticks."""
    return [re.sub(r"^\s*`(.*)`\s*$", r"\1", part) for part in re.split(r",(?=[^`]*(?:`[^`]*`[^`]*)*$)", word)]


def _arguments(estimator: Estimator, flags: dict[str, Any]) -> dict[str, Any]:
    settings = {name: flags.pop(name) for name in _BOOTSTRAP_FLAGS if name in flags}
    for name in _SPLIT_AT_COMMAS:
        if name in flags:
            flags[name] = [part for word in flags[name] for part in _parts(word)]
    replicates = flags.get("bootstrap", estimator.keywords["bootstrap"].default)
    if settings and replicates in (None, "0"):
        raise DataError(f"--{next(iter(settings)).replace('_', '-')} belongs to a bootstrap. Add --bootstrap 999.")
    return flags | ({"bootstrap": {"replicates": replicates, **settings}} if settings else {})
