"""Compare cox and kaplan_meier with R's survival package, on real data with random combinations of options.

    python scripts/versus_r/compare.py [--seed 0] [--draws 3] [NAMES]

It needs R with survival and jsonlite, which Debian has as r-cran-survival and r-cran-jsonlite.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from data_sets import SOURCES, Source

import jaxdur as jd

TOLERANCE = 1e-5
# A jackknife in R refits twice for each of them.
MOST_CLUSTERS = 12
Case = dict[str, Any]


def with_random_sampling(data: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, Case]:
    weighted, clustered, enters = (bool(each) for each in rng.random(3) < [0.35, 0.45, 0.25])
    data = data.assign(
        w=rng.uniform(0.3, 3, len(data)) if weighted else 1.0,
        unit=rng.permutation(pd.factorize(data.unit)[0].max() + 1)[pd.factorize(data.unit)[0]] % MOST_CLUSTERS
        if clustered
        else np.arange(len(data)),
    )
    if enters and not data.entry.any():
        data["entry"] = np.floor(data.time * rng.uniform(0, 0.9, len(data))) * (rng.random(len(data)) < 0.3)
    late = bool(data.entry.any())
    return data, {"weighted": weighted, "clustered": clustered, "robust": weighted or clustered, "late": late}


def random_cox(source: Source, data: pd.DataFrame, rng: np.random.Generator) -> Case:
    numbers, categories = (rng.permutation(each.split()).tolist() for each in (source.numbers, source.categories))
    numbers = numbers[: rng.integers(1, len(numbers) + 1)]
    stratify = [categories.pop()] if rng.random() < 0.4 else []
    terms = numbers + categories[: rng.integers(0, len(categories) + 1)]
    if crossed := terms[-1] in categories and data[terms[-1]].nunique() < 5 and rng.random() < 0.3:
        terms.append(f"{numbers[0]}:{terms[-1]}")
    profiles = rng.choice(np.flatnonzero(data.cause == 1), 2)
    # R cannot predict from such a model.
    at = (
        []
        if crossed and stratify
        else times_in([data[(data[stratify] == data.loc[k, stratify]).all(axis=1)] for k in profiles])
    )
    ties = str(rng.choice(["efron", "breslow"]))
    return {
        "estimator": "cox",
        "terms": terms,
        "stratify": stratify,
        "ties": ties,
        "profiles": profiles.tolist(),
        "at": at,
    }


def random_curves(source: Source, data: pd.DataFrame, rng: np.random.Generator) -> Case:
    large = [
        name
        for name in source.categories.split()
        if data[data.cause == 1][name].value_counts().reindex(data[name].unique()).fillna(0).min() >= 5
    ]
    by = [str(rng.choice(large))] if large and rng.random() < 0.6 else []
    groups = [own for _, own in data.groupby(by)] if by else [data]
    competing = bool(data.cause.max() == 2 and rng.random() < 0.8)
    return {"estimator": "kaplan_meier", "by": by, "competing": competing, "at": times_in(groups)}


def times_in(groups: list[pd.DataFrame]) -> list[float]:
    """Exit times themselves, where a step could be missed, that every group outlasts."""
    exits = pd.concat(groups).query("cause == 1").time
    exits = exits[exits < min(each.time.max() for each in groups)]
    return np.unique(exits.quantile([0.2, 0.5, 0.8], interpolation="lower").dropna()).tolist()


def common_arguments(case: Case) -> dict[str, Any]:
    chosen = {"weights": "w" * case["weighted"], "cluster": "unit" * case["clustered"], "entry": "entry" * case["late"]}
    return {"time": "time", "event": "cause", "event_value": 1} | {key: name for key, name in chosen.items() if name}


def our_cox(case: Case, data: pd.DataFrame) -> dict[str, Any]:
    model = {"covariates": " + ".join(case["terms"]), "stratify": case["stratify"] or None, "ties": case["ties"]}
    fit = jd.cox(data, **common_arguments(case), **model)
    answer = {"coefficients": fit.tidy().estimate, "errors": fit.tidy().std_error}
    # Sampling weights are rescaled here, so the likelihoods differ.
    answer |= {} if case["weighted"] else {"log_likelihood": fit.diagnostics["log_likelihood"]}
    if not fit.diagnostics["converged"]:
        return answer
    answer["proportionality"] = fit.diagnostics["tests"].set_index("test").statistic["proportional hazards"]
    if case["at"]:
        rows = fit.predict(data.iloc[case["profiles"]], case["at"]).query("term == 'cumulative_hazard'")
        answer |= {"predictions": rows.estimate, "robust_" * case["robust"] + "prediction_errors": rows.std_error}
    return answer


def our_curves(case: Case, data: pd.DataFrame) -> dict[str, Any]:
    more = {"competing": 2} if case["competing"] else {"median": True}
    fit = jd.kaplan_meier(data, **common_arguments(case), by=case["by"] or None, at=case["at"], **more)
    answer = {"log_rank": fit.diagnostics["tests"].statistic.iloc[0]} if case["by"] else {}
    for term, rows in fit.tidy().groupby("term"):
        answer |= {term: rows.estimate, "clustered_" * (term == "incidence") + f"{term}_errors": rows.std_error}
    if "median" in answer:  # Days that were stored as months with two decimals are reported without that rounding.
        answer["median"] = answer["median"].mask(answer["median"].round(2).isin(data.time), answer["median"].round(2))
    return answer


def distances(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, float]:
    """Relative ones. Where a coefficient is infinite here, R must have stopped far out."""
    found = {}
    for name in ours.keys() & theirs.keys():
        own, other = (np.atleast_1d(np.array(each[name], float)) for each in (ours, theirs))
        if own.shape != other.shape:
            # On its way to infinity, R may give up a column as singular. Then there is nothing to compare.
            found |= {} if np.isinf(ours.get("coefficients", [0])).any() else {name: np.inf}
            continue
        # Where survival is zero, its error is zero here and missing in R.
        same = (~np.isfinite(own) | (name == "survival_errors") & (own == 0)) & np.isnan(other)
        if name in ("coefficients", "errors"):
            far = np.array(ours["coefficients"])
            same = np.isinf(far) & (np.sign(far) * np.array(theirs["coefficients"]) > 0)
        size = np.abs(other) + (np.array(theirs["errors"]) if name == "coefficients" else 1e-6)
        found[name] = np.nan_to_num(np.where(same, 0, np.abs(own - other) / size), nan=np.inf).max()
    return found


def answers_of_r(cases: list[tuple[Case, pd.DataFrame]]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "cases.json").write_text(json.dumps([case for case, _ in cases]))
        for number, (_, data) in enumerate(cases):
            data.to_csv(folder / f"{number}.csv", index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("reference.R"), folder], check=True)
        return json.loads((folder / "answers.json").read_text())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="Data sets, by default all.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=3, help="Calls of each estimator on each data set.")
    given, compared, worst, faults = parser.parse_args(), Counter[str](), dict[str, float](), 0
    warnings.simplefilter("ignore", jd.EstimationWarning)
    for number, source in enumerate(SOURCES):
        if given.names and source.name not in given.names:
            continue
        rng, whole, cases = np.random.default_rng([given.seed, number]), source.load(), []
        for draw in [random_cox, random_curves] * given.draws:
            data, sampling = with_random_sampling(whole, rng)
            cases.append((draw(source, data, rng) | sampling, data))
        for (case, data), theirs in zip(cases, answers_of_r(cases), strict=True):
            try:
                found = distances((our_cox if case["estimator"] == "cox" else our_curves)(case, data), theirs)
                problem = theirs.get("error") or {name: gap for name, gap in found.items() if gap > TOLERANCE}
            except jd.DataError as error:
                found, problem = {}, str(error)
            compared.update(found.keys())
            worst |= {name: max(gap, worst.get(name, 0)) for name, gap in found.items()}
            if problem:
                faults += 1
                print(f"{source.name}: {problem}\n    {case}", flush=True)
    print("| Quantity | Calls | Largest relative distance |\n|---|---|---|")
    for name in sorted(compared):
        print(f"| {name.replace('_', ' ')} | {compared[name]} | {worst[name]:.0e} |")
    print(f"{faults} calls differ by more than {TOLERANCE:g}.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
