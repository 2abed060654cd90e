"""Starts and censorings that the covariates predict exactly, gathered over all periods so that one cure serves."""

from collections.abc import Sequence
from dataclasses import replace

from jaxdur.data.design.columns import listing
from jaxdur.data.design.culprits import Culprits
from jaxdur.data.design.subsets import Subsets
from jaxdur.errors import DataError
from jaxdur.estimators.common.regression.separation import Separation, fit_goes_on
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.categories import BEYOND_CHANCE, BY_CHANCE, CellRows
from jaxdur.estimators.weighting.drop_out.models import IF_INFLOW_DECIDES
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.estimators.weighting.settings import DynamicIpw


def all_start(period: int) -> str:
    return f"The control group is exhausted in period {period}: all who are at risk start treatment. Stop before it."


def check_separations(study: Study[DynamicIpw], data: PeriodData, models: Sequence[list[Separation]]) -> None:
    """`models` are that of starting and then those of censoring.

    An error leaves out the periods that would only be warned of, since those may concern the last of a large category.
    """
    if refused := not all(each.few for own in models for each in own):
        models = [[each for each in own if not each.few] for own in models]
    if not any(models):
        return
    starting, *censoring = models
    events = ["the covariates predict exactly who starts treatment, among some or all of those at risk"]
    events += [f"censoring of the {each.whose} is certain for some or all of them" for each in data.censoring]
    problems = [
        f"Perfect separation in {_periods(data, own)}: {event}."
        for own, event in zip(models, events, strict=True)
        if own
    ]
    message, unpooled = " ".join(problems) + _causes(study, data, models), not study.args.pooled
    if starting:
        message += (
            f" If few start then, stop before period {starting[0].period + data.first} with earlier starts or a "
            f"shorter horizon, or use {'pooled=True or ' * unpooled}wider periods."
        )
    if any(censoring):
        pooling = " If a category is rare, you can also use pooled=True." * unpooled
        message += f" {IF_INFLOW_DECIDES}{pooling} Otherwise use a shorter horizon."
    if refused:
        raise DataError(message)
    study.warn(message + fit_goes_on([each for own in models for each in own]))


def _causes(study: Study[DynamicIpw], data: PeriodData, models: Sequence[list[Separation]]) -> str:
    rows, found, large = CellRows(study, data), [], []
    for number, separations in enumerate(models):
        for each in separations:
            found.append(own := Culprits.union(each.culprits(data.censoring_terms if number else data.terms)))
            # Who starts in the first whole period is settled before any outcome.
            least = 0 if (number, each.period) == (0, 0) and data.steps is None else BEYOND_CHANCE
            large.append(rows.holding(own.subsets, each.cells, each.period, least))
    culprits = Culprits.union(found)
    firm = replace(culprits, subsets=Subsets.union(large))
    if not (small := culprits.subsets.without(firm.subsets)) or culprits.subsets.cut_spells:
        return culprits.sentences
    return (
        f"{firm.sentences} {'It is also' if firm.named else 'That is'} due to {' and '.join(small.named)}. {BY_CHANCE}"
    )


def _periods(data: PeriodData, separations: list[Separation]) -> str:
    first, *later = (str(each.period + data.first) for each in separations)
    return f"period {first}" + f" (and in {listing(later)})" * bool(later)
