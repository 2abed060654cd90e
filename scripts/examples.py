"""Run the examples in the README and the docs, and write what they print and draw into the pages.

A text block straight after an example holds what it prints. A picture that a page shows from docs/figures is the file
of that name that its examples save.
"""

import argparse
import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from jaxdur import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)```(?P<kind>python|toml|sh(?=\njaxdur ))\n(?P<code>.*?)```\n"
    r"(\n```text\n(?P<output>.*?)```\n)?",
    re.DOTALL,
)
FIGURE = re.compile(r"!\[[^]]*\]\(((?:docs/)?figures/[^)]+)\)")


def run_example(kind: str, code: str, names: dict[str, object]) -> None:
    if kind == "python":
        exec(code, names)
    elif kind == "toml":
        Path("job.toml").write_text(code, encoding="utf-8")
    else:
        for line in code.replace("\\\n", "").splitlines():
            if cli.run(shlex.split(line)[1:]):
                raise RuntimeError(f"This failed: {line}")


def refreshed(text: str) -> str:
    """The page with today's output. Its examples run in turn, in the working directory."""
    names: dict[str, object] = {}

    def refresh(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            run_example(example["kind"], example["code"], names)
        if example["output"] is None:
            return example[0]
        return f"{text[example.start() : example.start('output')]}{printed.getvalue().rstrip()}\n```\n"

    return EXAMPLE.sub(refresh, text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("illinois", type=Path, help="illinois.csv, from scripts/prepare_illinois.py")
    parser.add_argument("pages", type=Path, nargs="*", default=PAGES)
    options = parser.parse_args()
    for page in map(Path.resolve, options.pages):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(options.illinois, Path(folder, "illinois.csv"))
            with contextlib.chdir(folder):
                text = refreshed(page.read_text("utf-8"))
                for figure in FIGURE.findall(text):
                    shutil.copy(Path(figure).name, page.parent / figure)
        page.write_text(text, encoding="utf-8")
