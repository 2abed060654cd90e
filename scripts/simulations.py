"""Run one of the simulation studies beside this file and print its table. A broken run resumes."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdur as jd
from jaxdur.engine.cluster.connection import connect

# Size, bias × 100 and standard error of IPW, matching and blocking, after 1, 5 and 10 periods.
VIKSTROM = {
    "none": ".058 -.0063 .0093 .062 .012 .013 .06 -.0095 .0094  .053 .0068 .018 .065 -.02 .027 .051 -.011 .018 "
    ".05 -.014 .022 .068 -.026 .037 .05 .019 .022",
    "observed": ".054 -.013 .0096 .067 .033 .013 .057 .006 .0097  .051 .014 .019 .067 -.37 .028 .056 -.015 .019 "
    ".052 .011 .023 .09 -1.2 .037 .052 .0081 .023",
    "full": ".055 .0062 .01 .073 -.0017 .014 .057 -.015 .01  .053 .0078 .018 .087 -.69 .027 .07 -.74 .018 "
    ".051 .037 .021 .12 -1.7 .036 .15 -1.9 .021",
    "time-varying": ".051 .017 .01 .072 -.0063 .014 .053 -.0023 .01  .054 .053 .018 .088 -.71 .027 .071 -.73 .018 "
    ".053 .011 .021 .12 -1.8 .035 .14 -1.8 .021",
}
# Bias, its error, the spread and the mean asymptotic error.
BIJWAARD_RIDDER = {
    ("exogenous", "rank"): (0.0136, 0.0089, 0.0894, 0.1018),
    ("exogenous", "ml"): (0.0023, 0.0060, 0.0597, 0.0580),
    ("exogenous", "itt"): (-0.0594, 0.0056, 0.0559, 0.0541),
    ("endogenous", "rank"): (-0.0102, 0.0088, 0.0882, 0.0942),
    ("endogenous", "ml"): (-0.6833, 0.0061, 0.0613, 0.0626),
    ("endogenous", "itt"): (-0.0878, 0.0057, 0.0565, 0.0532),
}


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def print_header(*names: str) -> None:
    print_row(*names)
    print("|---" * len(names) + "|")


def vikstrom(table: pd.DataFrame) -> None:
    effects = table[table.term == "effect"].set_index(["grid.parameters.heterogeneity", "time", "estimator"])
    print_header(
        "Heterogeneity", "t", "Method", "Bias × 100", "paper", "Spread", "Mean error", "paper", "Size", "paper"
    )
    for design, text in VIKSTROM.items():
        published = np.array(text.split(), float).reshape(3, 3, 3)
        for (i, j), (size, bias, error) in zip(np.ndindex(3, 3), published.reshape(9, 3), strict=True):
            key = design, (1, 5, 10)[i], ("ipw", "matching", "blocking")[j]
            row = effects.loc[key]
            ours = f"{100 * row.bias:.2f} ± {100 * row.bias_mc_error:.2f}"
            spreads = (f"{value:.3f}" for value in (row.spread, row.mean_std_error, error, row["size"], size))
            print_row(*key, ours, f"{bias:.2f}", *spreads)


def bijwaard_ridder(table: pd.DataFrame) -> None:
    effects = table[table.term == "effect"].set_index(["grid.parameters.compliance", "estimator"])
    print_header("Take-up", "Estimator", "Bias", "paper", "Spread", "paper", "Mean error", "paper")
    for key, (bias, bias_error, spread, error) in BIJWAARD_RIDDER.items():
        row = effects.loc[key]
        biases = f"{row.bias:.3f} ± {row.bias_mc_error:.3f}", f"{bias:.3f} ± {bias_error:.3f}"
        print_row(*key, *biases, *(f"{value:.3f}" for value in (row.spread, spread, row.mean_std_error, error)))


if __name__ == "__main__":
    printers = {"vikstrom": vikstrom, "bijwaard-ridder": bijwaard_ridder}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=printers)
    parser.add_argument("out", type=Path, help="folder for results and checkpoints")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with connect(options.workers, None) as client:
        outcome = jd.run_job(Path(__file__).with_name(f"{options.study}.toml"), options.out, client=client)
    if outcome.failures:
        raise SystemExit(1)
    printers[options.study](outcome.table)
