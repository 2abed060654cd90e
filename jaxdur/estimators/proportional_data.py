"""Spells in the form that the proportional hazards likelihood reads."""

import numpy as np

from jaxdur.core.proportional import Points, Sample, Stretch
from jaxdur.engine.problem import distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.estimators.study import Study
from jaxdur.estimators.treatments import Treatment, recorded_interval


def likelihood_sample(
    study: Study, covariates: np.ndarray, treatments: list[Treatment], cuts: np.ndarray, unit: float
) -> tuple[Sample, np.ndarray]:
    """The sample of distinct spells, with time in multiples of `unit`, and each row's place in it."""
    spells, (opening, closing) = study.spells, recorded_interval(study)
    entry = np.zeros(len(opening)) if spells.entry is None else spells.entry
    opening = np.maximum(opening, entry)
    changes = [np.minimum(time, closing) for each in treatments for time in (each.start, each.until)]
    acting = [each.acts_at(closing) for each in treatments]
    pattern, example = distinct_rows([entry, opening, closing, *changes, *acting], len(entry))
    cell, spell = distinct_rows([pattern, spells.exited, *covariates.T], len(entry))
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

    sample = Sample(
        covariates[spell],
        pattern[spell].astype(np.int32),
        spells.exited[spell],
        np.diff(starts) / unit,
        between(entry, opening),
        stretch(closing[None], closing[None]) if study.args.grouped is None else between(opening, closing),
        None if spells.entry is None else between(0 * entry, entry),
    )
    return sample, cell
