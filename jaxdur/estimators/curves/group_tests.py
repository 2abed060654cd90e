"""The tables of log-rank tests between the groups of survival curves."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from jaxdur.estimators.common.hypotheses import test_table
from jaxdur.estimators.common.logrank import Hazards
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.settings import KaplanMeier
from jaxdur.results.labels import labelled

_MOST_VALUES = 50_000_000
_MOST_PAIRED = 20


def logrank_tables(study: Study[KaplanMeier], groups: list[Study[KaplanMeier]]) -> dict[str, pd.DataFrame]:
    """The test of all groups, and with three or more that of each pair."""
    args, robust = study.args, study.weighted or study.clustered
    rows = len(study.table) if robust or args.stratify else len(np.unique(study.spells.time[study.spells.exited]))
    if len(groups) * max(rows, len(groups) * 50) > _MOST_VALUES:
        study.warn(f"The log-rank test was left out: {len(groups):,} groups are too many for data of this size.")
        return {"tests": test_table([])}
    name = "log-rank" if args.logrank == "equal" else f"log-rank ({args.logrank})"
    name += f", stratified by {', '.join(args.stratify)}" if args.stratify else ""
    spells, people, strata = [group.spells for group in groups], [group.people for group in groups], None
    if args.stratify:
        positions = np.concatenate([group.table.positions for group in groups])
        strata = replace(study, table=replace(study.table, rows=positions)).strata(args.stratify)
    hazards = Hazards.of(spells, people, study.weighted, args.logrank, strata)
    tests = [hazards.test(name)]
    if args.competing is not None:
        spells = [replace(each, exited=np.asarray(each.wanted)) for each in spells]
        tests.append(Hazards.of(spells, people, study.weighted, args.logrank, strata).test(f"cause-specific {name}"))
    return {"tests": test_table(tests)} | (
        {"pairwise": _pairwise(name, hazards, groups)} if 2 < len(groups) <= _MOST_PAIRED else {}
    )


def _pairwise(name: str, hazards: Hazards, groups: list[Study[KaplanMeier]]) -> pd.DataFrame:
    pairs, names = list(combinations(range(len(groups)), 2)), [", ".join(map(str, g.label.values())) for g in groups]
    table = test_table([replace(hazards, sets=[hazards.sets[k] for k in pair]).test(name) for pair in pairs])
    ordered = table.p_value.dropna().sort_values()
    table["p_holm"] = (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1)
    return labelled({"first": [names[k] for k, _ in pairs], "second": [names[k] for _, k in pairs]}, table)
