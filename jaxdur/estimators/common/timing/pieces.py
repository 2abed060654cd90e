"""The pieces of a baseline or an effect."""

from itertools import pairwise

import numpy as np

from jaxdur.errors import DataError
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.rounding import recorded_interval


def checked_cuts(
    study: Study[Settings], cuts: list[float] | None, argument: str, width: float | None, merge: bool
) -> np.ndarray:
    """The inner edges. Each piece must hold an exit, or its level cannot be estimated."""
    edges, (_, end) = np.unique(cuts or []), recorded_interval(study, width)
    if (idle := edges >= end.max()).any():
        study.warn(
            f"{argument}: no spell lasts beyond {end.max():g}, so the cuts from {edges[idle][0]:g} on are unused."
        )
    edges = edges[~idle]
    if not study.spells.exited.any():
        raise DataError(f"There are no exits in column {study.args.event!r}, so there is nothing to estimate from.")
    hint = "" if width is None else f" On grouped data, cut at multiples of {width:g}."
    return with_exits(study, edges, end[study.spells.exited], f"{argument}: there are no exits in", merge, hint)


def with_exits(
    study: Study[Settings], cuts: np.ndarray, exits: np.ndarray, problem: str, merge: bool, hint: str = ""
) -> np.ndarray:
    """The cuts that leave an exit in every piece, if they may be merged. `problem` precedes the others' names."""
    filled = np.bincount(np.searchsorted(cuts, exits), minlength=len(cuts) + 1) > 0
    if filled.all():
        return cuts
    empty = ", ".join(name for name, kept in zip(piece_names(study, cuts), filled, strict=True) if not kept)
    if not merge or not filled.any():
        raise DataError(f"{problem} {empty}. Remove a cut to merge the piece, or pass merge_empty=True.{hint}")
    study.warn(f"{problem} {empty}, so these are merged with their neighbours.")
    return cuts[np.flatnonzero(filled)[1:] - 1]


def piece_names(study: Study[Settings], cuts: np.ndarray) -> list[str]:
    return [f"({a:g}, {b:g}{']' if b < np.inf else ')'}" for a, b in pairwise([0, *study.clock.shown(cuts), np.inf])]


def baseline_terms(study: Study[Settings], cuts: np.ndarray) -> list[str]:
    return [f"baseline{name}" for name in piece_names(study, cuts)]
