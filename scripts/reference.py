"""Write docs/reference.md from the estimators' settings and the other public docstrings."""

import inspect
from dataclasses import fields
from pathlib import Path

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.api.registry import REQUIRED, Estimator, documented_parameters
from jaxdur.estimators.common.settings import CLIENT_HELP, DATA_HELP

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
SHARED_FROM = 2

Entry = tuple[str, object, str]


def table(rows: list[Entry]) -> str:
    def default(value: object) -> str:
        return "required" if value is REQUIRED else "" if value is None else f"`{value!r}`"

    return "| Keyword | Default | Meaning |\n|---|---|---|\n" + "\n".join(
        f"| `{n}` | {default(d)} | {t} |" for n, d, t in rows
    )


def function_section(name: str, function: object) -> str:
    description, texts = documented_parameters(function.__doc__ or "")
    parameters = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    signature = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return f"### `{name}`\n\n`{name}{signature}`\n\n{description}" + "".join(
        f"\n- `{k}`: {v}" for k, v in texts.items()
    )


def keywords(estimator: Estimator) -> list[Entry]:
    return [(name, keyword.default, keyword.help) for name, keyword in estimator.keywords.items()]


def page() -> str:
    everyone = [entry for estimator in ESTIMATORS.values() for entry in keywords(estimator)]
    shared: dict[str, Entry] = {}
    for entry in sorted(everyone, key=everyone.count, reverse=True):
        if everyone.count(entry) >= SHARED_FROM:
            shared.setdefault(entry[0], entry)
    universal = [entry for name, entry in shared.items() if all(name in each.keywords for each in ESTIMATORS.values())]
    parts = [
        "# Reference\n\nWritten by `scripts/reference.py`. On the command line, a keyword is a flag with hyphens.",
        f"## Every estimator\n\nThe first argument: {DATA_HELP}",
        table([*universal, ("client", None, CLIENT_HELP)]),
        "## Several estimators",
        table([entry for entry in shared.values() if entry not in universal]),
        "## `Bootstrap`",
        table(
            [
                (
                    f.name,
                    REQUIRED if f.name == "replicates" else f.default,
                    documented_parameters(jd.Bootstrap.__doc__)[1][f.name],
                )
                for f in fields(jd.Bootstrap)
            ]
        ),
    ]
    for name, estimator in ESTIMATORS.items():
        own = [entry for entry in keywords(estimator) if entry != shared.get(entry[0])]
        listed = [f"`{entry[0]}`" for entry in keywords(estimator) if entry not in own + universal]
        parts += [f"## `{name}`", estimator.description, table(own)]
        parts += [f"It also takes {', '.join(listed)} ([above](reference.md#several-estimators))."] if listed else []
    for title, module, names in (
        ("Other functions", jd, ["bootstrap", "influence", "monte_carlo", "run_job", "compare", "load"]),
        ("`jaxdur.simulate`", jd.simulate, jd.simulate.__all__),
        ("`jaxdur.core`", jd.core, jd.core.__all__),
    ):
        parts += [f"## {title}", *(function_section(name, getattr(module, name)) for name in names)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
