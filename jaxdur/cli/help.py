"""How a command's help is laid out: an example, then flags by purpose, with a word for each one's value."""

import re
import shlex

from cyclopts import Group

from jaxdur.api.registry import Argument, Estimator
from jaxdur.estimators.common import checks
from jaxdur.estimators.common.settings import Reading

DATA, COLUMNS, ESTIMATE, ERRORS, OUTPUT, READING, COMPUTING = (
    Group(name, sort_key=place)
    for place, name in enumerate(
        ["Data", "Columns", "What to estimate", "Errors and intervals", "Output", "Reading the data", "Computing"]
    )
)
_PURPOSES = {
    **dict.fromkeys(Reading.__annotations__, READING),
    **dict.fromkeys(["bootstrap", "seed", "scheme", "strata", "interval", "cluster", "level", "bands"], ERRORS),
    **dict.fromkeys(["hazard_interval", "ratio_interval", "exact"], ERRORS),
    **dict.fromkeys(["precision", "device", "chunk_size"], COMPUTING),
    **dict.fromkeys(["where", "event_value", "competing", "reform"], COLUMNS),
}
_VALUES = {
    **dict.fromkeys(["bootstrap", "seed", "chunk_size"], "INTEGER"),
    **dict.fromkeys(["event_value", "competing", "reference"], "VALUE"),
    **dict.fromkeys(["observed_until", "reform"], "DATE"),
    **dict.fromkeys(["given", "profile"], "COLUMN=NUMBER"),
    **dict.fromkeys(["delimiter", "decimal"], "CHARACTER"),
    **dict.fromkeys(["comparison", "candidates"], "FROM:TO"),
    "strata": "COLUMN",
    "propensity": "FORMULA",
    "where": "FILTER",
    "date_format": "PATTERN",
    "bandwidth": "NUMBER|RULE",
}


def purpose(name: str, keyword: Argument) -> Group:
    return _PURPOSES.get(name, COLUMNS if "COLUMN" in value_word(name, keyword).split("|") else ESTIMATE)


def value_word(name: str, keyword: Argument) -> str:
    check, types = keyword.kind.check, str(keyword.given)
    if name in _VALUES:
        return _VALUES[name]
    if check in (checks.column, checks.columns, checks.number_or_column):
        return "NUMBER|COLUMN" if check is checks.number_or_column else "COLUMN"
    if check is checks.formula:
        return "FORMULA"
    if "datetime" in types:
        return "DATE|NUMBER"
    return "NUMBER" if "float" in types else "INTEGER" if re.search(r"\bint\b", types) else "NAME"


def example(estimator: Estimator) -> str:
    """Two commands that run as they stand."""
    design, parameters, arguments = estimator.settings.workload
    settings = [word for key, value in parameters.items() for word in ("--set", f"{key}={value}")]
    lines = [["jaxdur", estimator.name.replace("_", "-"), "spells.csv"]]
    for key, value in arguments.items():
        words = [f"--{key.replace('_', '-')}", *map(str, value if isinstance(value, list) else [value])]
        if len(shlex.join(lines[-1] + words)) > 70:
            lines.append([])
        lines[-1] += words
    simulate = shlex.join(["jaxdur", "simulate", design, *settings, "--out", "spells.csv"])
    return f"For example:\n  {simulate}\n  " + " \\\n    ".join(map(shlex.join, lines))
