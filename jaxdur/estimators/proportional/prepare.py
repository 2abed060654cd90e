"""Spells in the form that the proportional hazards likelihood reads."""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from jaxdur.core.regression.proportional import Interrupted, LikelihoodSample, Points, Stretch
from jaxdur.data.design.columns import Design
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.problem import distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.ends import Ends
from jaxdur.estimators.common.timing.treatments import Treatment
from jaxdur.estimators.proportional.exit_intervals import exit_intervals, warn_of_interruptions
from jaxdur.estimators.proportional.settings import MixtureSettings


@dataclass(frozen=True, kw_only=True)
class Specification:
    design: Design
    treatments: list[Treatment]
    cuts: list[float] | None = None
    grouped: float | None = None
    weibull: bool = False
    merge_empty: bool = False
    mass_points: int | Literal["auto"] = 1
    restarts: int = 1
    gamma: bool = False
    ends: Ends = field(default_factory=Ends)

    @classmethod
    def of(
        cls, args: MixtureSettings, design: Design, treatments: list[Treatment], ends: Ends, weibull: bool = False
    ) -> Self:
        if args.frailty is not None and args.mass_points != 1:
            raise DataError("frailty='gamma' and mass_points are two models of the same thing. Pass one of them.")
        return cls(
            design=design,
            treatments=treatments,
            cuts=args.cuts,
            grouped=args.grouped,
            weibull=weibull,
            merge_empty=args.merge_empty,
            mass_points=args.mass_points,
            restarts=args.restarts,
            gamma=args.frailty == "gamma",
            ends=ends,
        )


def likelihood_sample(
    study: Study[Settings], specification: Specification, covariates: Matrix, cuts: np.ndarray, unit: float
) -> tuple[LikelihoodSample, np.ndarray]:
    """The sample of distinct spells, with time in multiples of `unit`, and each row's place in it."""
    spells, treatments = study.spells, specification.treatments
    with_frailty = specification.gamma or specification.mass_points != 1
    opening, closing, late = exit_intervals(study, treatments, specification.grouped, specification.ends)
    warn_of_interruptions(study, late, with_frailty, specification.weibull)
    entry = np.zeros(len(closing)) if spells.entry is None else spells.entry
    changes = [np.minimum(time, closing) for each in treatments for time in (each.start, each.until)]
    acting = [each.acts_at(closing) for each in treatments]
    pattern, example = distinct_rows([entry, opening, closing, late, *changes, *acting], len(entry))
    if spells.person is not None and with_frailty:
        cell, spell = distinct_rows([spells.person, entry], len(entry))
        opens = _stretches(
            study, spell, [*specification.design.values.keys(), *(each.start == 0 for each in treatments)]
        )
        leader = _leaders(study, opens, cell, spell)
    else:
        (cell, spell), leader = distinct_rows([pattern, spells.exited, *covariates.keys()], len(entry)), None
    example, spell = pad(example, bucket(len(example))), pad(spell, bucket(len(spell)))
    paths = [Treatment(each.column, each.start[example], each.until[example]) for each in treatments]
    entry, opening, closing = entry[example], opening[example], closing[example]
    starts = np.append(0, cuts)

    def stretch(edges: np.ndarray, moments: np.ndarray) -> Stretch:
        piece = np.searchsorted(cuts, edges).astype(np.int32)
        treated = np.array([each.acts_at(moments) for each in paths], float).reshape(len(paths), *moments.shape)
        return Stretch(Points(piece, (edges - starts[piece]) / unit), np.moveaxis(treated, 0, -1))

    def between(low: np.ndarray, high: np.ndarray) -> Stretch:
        inner = [time for each in paths for time in (each.start, each.until) if ((time > 0) & (time < np.inf)).any()]
        edges = np.sort(np.clip([low, *inner, high], low, high), axis=0)
        return stretch(edges, (edges[1:] + edges[:-1]) / 2)

    interrupted = None
    if (late < 1).any():
        interrupted = Interrupted(between(opening, (opening + closing) / 2), late[example])
    sample = LikelihoodSample(
        covariates=covariates[spell],
        pattern=pattern[spell].astype(np.int32),
        exited=spells.exited[spell],
        widths=np.diff(starts) / unit,
        survived=between(entry, opening),
        last=stretch(closing[None], closing[None]) if specification.grouped is None else between(opening, closing),
        before_entry=None if spells.entry is None else between(0 * entry, entry),
        leader=leader,
        interrupted=interrupted,
    )
    return sample, cell


def _stretches(study: Study[Settings], rows: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Which of `rows`, in order of person and time, begin a stretch of observation: a first one, or one after a gap.

    Those who come back after a gap are selected by having lasted through it, so they count as late entrants.
    """
    spells = study.spells
    assert spells.person is not None and spells.entry is not None
    same = np.diff(spells.person[rows]) == 0
    after_gap = same & (spells.entry[rows[1:]] != spells.time[rows[:-1]])
    if after_gap.any():
        study.note(
            "A gap between a person's rows is taken to be unobserved time in which they could have left, so that those "
            "who come back have less frailty. If nobody can leave in a gap, take its length off their later times."
        )
    opens = np.append(True, ~same | after_gap)
    if spells.entry[rows[opens]].any() and any(np.diff(own[rows])[same].any() for own in columns):
        study.warn(
            "With frailty, who lasts until a late entry or through a gap depends on the covariates and treatments "
            "before it. These change between rows, but are taken to have always been as at that entry, which can bias "
            "the frailty and the coefficients. Give a treatment's start in treated_at, or keep only the rows that "
            "follow the spell's start without a gap."
        )
    return opens


def _leaders(study: Study[Settings], opens: np.ndarray, cell: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each cell's first one of the same stretch of observation, where the cells are `rows`."""
    leader, weight = np.flatnonzero(opens)[np.cumsum(opens) - 1], study.people.weight
    cure = "With frailty a person's rows have one likelihood, so give them one weight."
    study.table.reject(str(study.args.weights), weight != weight[rows[leader[cell]]], "changes within a person", cure)
    return np.append(leader, np.arange(len(rows), bucket(len(rows)))).astype(np.int32)
