"""The diagnostic tables that both cohort estimators give."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.data.formulas import read_design
from jaxdur.estimators.cohort_checks import survivor_means, tests_before
from jaxdur.estimators.cohorts import survivors
from jaxdur.estimators.hypotheses import test_table
from jaxdur.estimators.quantities import Cohort, Quantity
from jaxdur.estimators.study import Study
from jaxdur.results.labels import labelled


class CohortTables:
    def __init__(self, study: Study) -> None:
        self.study, self.balance = study, read_design(study.table, study.args.balance, "balance")
        self._stacks: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def add(self, name: str, table: pd.DataFrame) -> None:
        self._stacks[name].append(table)

    def compare(self, cohorts: list[Cohort], t0: float) -> None:
        sizes = {
            f"{name}{suffix}": int(each.people.count.sum())
            for name, cohort in zip(("treated", "comparison"), cohorts, strict=True)
            for suffix, each in (("", cohort), ("_survivors", survivors(cohort, t0)))
        }
        self.add("cohorts", pd.DataFrame([{"start": t0} | sizes]))
        tests = test_table(tests_before(self.study, cohorts, t0, self.balance))
        self.add("tests", labelled({"start": t0}, tests))
        if self.balance.names:
            self.add("balance", survivor_means(cohorts, t0, self.balance))

    def bandwidths(self, index: dict[str, Any], hazards: list[Quantity]) -> None:
        chosen = (np.broadcast_to(np.asarray(each.bandwidth), len(index["time"])) for each in hazards)
        self.add("bandwidths", pd.DataFrame(index | dict(zip(("treated", "comparison"), chosen, strict=False))))

    def finish(self) -> dict[str, pd.DataFrame]:
        return {
            name: pd.concat([t for t in stack if len(t)] or stack[:1], ignore_index=True)
            for name, stack in self._stacks.items()
        }
