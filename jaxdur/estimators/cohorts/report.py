"""The rows and diagnostic tables that both cohort estimators give."""

import operator
from collections import defaultdict

import numpy as np
import pandas as pd

from jaxdur.engine.problem import Sample
from jaxdur.estimators.cohorts.contests import Contest
from jaxdur.estimators.cohorts.derived import Derived, Quantity, influence_on, std_error
from jaxdur.estimators.cohorts.effects import Check, Pair
from jaxdur.estimators.common.analysis import DIFFERENCE, POSITIVE, PROBABILITY, Block, Bounds, Fit, Index
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.results.panel import Panel

UNBOUNDED = (-np.inf, np.inf)


class Report:
    """Collects the rows of one group's table, and how to get each from the statistics' outputs."""

    def __init__(self, study: Study[Settings]) -> None:
        self.study = study
        self.blocks: list[Block] = []
        self._derived: list[Derived] = []

    def block(self, term: str, value: Derived | Quantity, index: Index, bounds: Bounds) -> Block:
        """All rows of a term share one simultaneous band."""
        derived = Derived.of(lambda same: same, value)
        error = std_error(self.study.people, derived) if self.study.analytic else None
        block = Block(term, derived.estimate, error, index, bounds=bounds, curve=True, band=term)
        return derived.corrected(block, linear=self.study.analytic)

    def add(self, term: str, value: Derived | Quantity, index: Index, bounds: Bounds = UNBOUNDED) -> Block:
        self._derived.append(Derived.of(lambda same: same, value))
        self.blocks.append(self.block(term, value, index, bounds))
        return self.blocks[-1]

    def add_pair(self, name: str, pair: Pair, contest: Contest, index: Index) -> list[Block]:
        """The difference, and then each side. Of a placebo, only the difference gets rows."""
        real, (limits, bounds) = (
            contest.placebo is None,
            (UNBOUNDED, POSITIVE) if name == "hazard" else (DIFFERENCE, PROBABILITY),
        )
        blocks = [
            self.add(f"{'placebo_' * (not real)}{name}_difference", Derived.of(operator.sub, *pair), index, limits)
        ]
        for side, value in zip(("treated", "comparison"), pair, strict=True):
            # The hazard just before t0 is one number, which stands beside each later one.
            repeated = Derived.of(lambda own, other: own + 0 * other, value, pair[0]) if contest.within else value
            blocks.append((self.add if real else self.block)(f"{name}_{side}", repeated, index, bounds))
        return blocks

    def add_checks(self, checks: list[Check]) -> None:
        for term, value, index in checks:
            self.add(term, value, index, DIFFERENCE if term == "survival_difference" else UNBOUNDED)

    def add_part(self, block: Block, quantity: Quantity) -> None:
        """An estimate that comes with its own error."""
        self._derived.append(Derived(lambda same: same, [quantity]))
        self.blocks.append(block)

    def exchange(self, block: Block, other: Block) -> None:
        self.blocks = [other if each is block else each for each in self.blocks]

    def finish(self) -> Fit:
        """Puts the blocks in the order of their terms."""
        terms = list(dict.fromkeys(block.term for block in self.blocks))
        order = sorted(range(len(self.blocks)), key=lambda k: terms.index(self.blocks[k].term))
        self.blocks, derived = [self.blocks[k] for k in order], [self._derived[k] for k in order]
        quantities = list(dict.fromkeys(quantity for each in derived for quantity in each.inputs))

        def combine(outputs: np.ndarray) -> np.ndarray:
            pieces = np.split(outputs, np.cumsum([len(quantity.estimate) for quantity in quantities]))
            values = dict(zip(quantities, pieces, strict=False))
            return np.concatenate([each.formula(*(values[quantity] for quantity in each.inputs)) for each in derived])

        sample = Sample(self.study.people, [quantity.part for quantity in quantities])
        return Fit(self.blocks, sample, combine=combine, influence=influence_on(sample.people, derived))


class CohortTables:
    def __init__(self) -> None:
        self._stacks: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def add(self, **tables: pd.DataFrame) -> None:
        for name, table in tables.items():
            self._stacks[name].append(table)

    def bandwidths(self, index: Index, hazards: list[Quantity]) -> None:
        chosen = (np.broadcast_to(np.asarray(each.bandwidth), np.shape(index["time"])) for each in hazards)
        self.add(bandwidths=pd.DataFrame({**index, **dict(zip(("treated", "comparison"), chosen, strict=False))}))

    def finish(self) -> dict[str, pd.DataFrame]:
        return {
            name: pd.concat([t for t in stack if len(t)] or stack[:1], ignore_index=True)
            for name, stack in self._stacks.items()
        }


def effect_panel(kind: str, term: str, x: tuple[str, str], label: str, series: list[str], null: float = 0.0) -> Panel:
    """`x` is a column and its label."""
    return Panel(kind, *x, label, terms=[term], series=series, horizontal_lines=[null])


def check_panels(time: str, side: str, series: list[str]) -> list[Panel]:
    return [
        effect_panel("before", "survival_difference", ("time", time), f"{side} less comparison survival", series),
        effect_panel(
            "hazards_before", "hazard_difference_before", ("time", time), f"{side} less comparison hazard", series
        ),
    ]


def with_rows(panels: list[Panel], fits: list[Fit]) -> list[Panel]:
    terms = {block.term for fit in fits for block in fit.blocks}
    return [panel for panel in panels if panel.terms[0] in terms]
