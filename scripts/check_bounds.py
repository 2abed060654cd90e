"""Run a quick part of the tests in new environments: at the lowest stated versions, and at the newest.

python scripts/check_bounds.py lowest
python3.13 scripts/check_bounds.py newest
"""

import argparse
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXTRAS = ["cluster", "excel", "r"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
TOOLS = [each for each in PROJECT["optional-dependencies"]["test"] if not each.startswith("jaxdur")]
QUICK = [
    "tests/api/test_surface.py",
    "tests/cli",
    "tests/data",
    "tests/engine/test_devices.py",
    "tests/estimators/test_programs.py::test_float32_replicates_are_within_a_small_part_of_a_standard_error",
    "tests/estimators/proportional/test_frailty.py::test_mass_points_and_the_test_of_frailty_take_people_whole",
    "tests/jobs/test_clusters.py",
    "tests/results",
]


def lowest() -> list[str]:
    stated = PROJECT["dependencies"] + [each for extra in EXTRAS for each in PROJECT["optional-dependencies"][extra]]
    return [each.replace(">=", "==") for each in stated]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("versions", choices=["lowest", "newest"])
    pins = lowest() if parser.parse_args().versions == "lowest" else []
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = str(Path(folder, "Scripts" if os.name == "nt" else "bin", "python"))
        wanted = ["--no-compile", "-e", f"{ROOT}[{','.join(EXTRAS)}]", *pins, *TOOLS]
        subprocess.run([python, "-m", "pip", "install", "-q", *wanted], check=True)
        subprocess.run([python, "-c", "from jaxdur.api.driver import versions; print(versions())"], check=True)
        sys.exit(subprocess.run([python, "-m", "pytest", "-q", "--tb=short", "-n", "2", *QUICK], cwd=ROOT).returncode)
