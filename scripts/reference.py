"""Write docs/reference.md from the estimators' settings and the other public docstrings."""

import inspect
from dataclasses import fields
from pathlib import Path

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.api.registry import REQUIRED, documented_parameters
from jaxdur.estimators.common.settings import CLIENT_HELP, DATA_HELP, Reading

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
COMMON = [
    "time",
    "event",
    "weights",
    "counts",
    "by",
    "where",
    "bootstrap",
    "level",
    *Reading.__annotations__,
    "precision",
    "device",
]


def table(rows: list[tuple[str, object, str]]) -> str:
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


def page() -> str:
    first = ESTIMATORS["kaplan_meier"].keywords
    parts = [
        "# Reference\n\nWritten by `scripts/reference.py`. On the command line, a keyword is a flag with hyphens.",
        f"## Every estimator\n\nThe first argument: {DATA_HELP}",
        table([*((name, first[name].default, first[name].help) for name in COMMON), ("client", None, CLIENT_HELP)]),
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
        own = [
            (key, k.default, k.help)
            for key, k in estimator.keywords.items()
            if key not in COMMON or (k != first[key] and k.help != first[key].help)
        ]
        parts += [f"## `{name}`", estimator.description, table(own)]
    for title, module, names in (
        ("Other functions", jd, ["bootstrap", "monte_carlo", "run_job", "compare", "load"]),
        ("`jaxdur.simulate`", jd.simulate, jd.simulate.__all__),
        ("`jaxdur.core`", jd.core, jd.core.__all__),
    ):
        parts += [f"## {title}", *(function_section(name, getattr(module, name)) for name in names)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
