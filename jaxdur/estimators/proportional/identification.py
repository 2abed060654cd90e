"""Why a likelihood is flat in some direction: a column that the baseline absorbs, or an infinite coefficient."""

import numpy as np

from jaxdur.core.regression.proportional import Model
from jaxdur.data.design.columns import NOTICEABLE, Origin, listing
from jaxdur.data.design.regressors import Aliased, Regressors, dependent_columns, priority
from jaxdur.errors import DataError
from jaxdur.estimators.proportional.derivatives import PlainLikelihood, covariates_of
from jaxdur.estimators.proportional.likelihood import Maximum, Weighted


def absorbed_columns(model: Model, data: Weighted, found: Regressors, names: list[str]) -> list[Aliased]:
    """The covariates that the baseline and the other columns span, as a period's dummy is by a cut at each period.

    Such a direction is flat everywhere, and so also at zero, where one that leads to infinity is not.
    """
    effects, slopes = model.treatments, model.treatments + model.covariates
    covariates = covariates_of(data.sample)
    far = (np.abs(covariates.dense) / found.reach[covariates.positions]).max(axis=1, initial=1)
    information = PlainLikelihood(model, data.sample)(data.weights / far**2, np.zeros(len(names))).information()
    information = information[: slopes + model.pieces, : slopes + model.pieces]  # A Weibull's shape absorbs nothing.
    origins = [Origin(name, name) for name in names[:effects]] + found.design.origins
    order = np.append(slopes + np.arange(model.pieces), priority(origins))
    absorbed = []
    for column, relation in dependent_columns(information, np.diag(information), order).items():
        moved = np.append(np.abs(relation[:effects]) > NOTICEABLE, found.terms.moved(relation[effects:slopes, None]))
        partners = np.setdiff1d(np.flatnonzero(moved), column)
        if not effects <= column < slopes or moved[:effects].any():
            others = listing([repr(names[k]) for k in partners]) or "the baseline"
            crossed = column >= effects and moved[:effects].any() and origins[min(column, slopes - 1)].degree > 1
            cure = " For effects by category, write the treatment in the formula alone, as in course * region."
            raise DataError(
                f"{names[column]!r} is collinear with {others}. Leave one of them out.{cure * int(crossed)}"
            )
        absorbed.append(Aliased(column - effects, found.basis @ relation[effects:slopes], partners - effects))
    return absorbed


def no_finite_maximum(model: Model, found: Regressors, names: list[str], plain: Maximum) -> str:
    direction = plain.drift if plain.drift.any() else plain.curvature.flat.sum(axis=1)
    direction = direction / np.abs(direction).max()
    effects, slopes = model.treatments, model.treatments + model.covariates
    of_slopes = direction[effects:slopes]
    culprits = found.terms.culprits(of_slopes * (np.abs(of_slopes * found.reach).max(initial=0) > NOTICEABLE))
    # The baseline's level moves with any centred covariate, so it is named only if nothing else is.
    moved = [k for k in range(effects) if abs(direction[k]) > NOTICEABLE]
    if not moved and not culprits.named:
        moved = [k for k in range(slopes, len(names)) if abs(direction[k]) > NOTICEABLE]
    named = [listing([repr(names[k]) for k in moved]), culprits.named]
    cure = culprits.cure or "Leave out or merge the treatment or piece."
    return (
        f"The likelihood has no finite maximum in {' and '.join(filter(None, named))}. That happens where none of the "
        f"spells concerned exit, or all of them do at once. {cure}{culprits.if_spells_pause}"
    )
