"""Starts and censorings that the covariates predict exactly, gathered over all periods so that one cure serves."""

from collections.abc import Sequence
from dataclasses import replace

from jaxdur.data.design.columns import listing
from jaxdur.data.design.culprits import Culprits
from jaxdur.data.design.subsets import BEYOND_CHANCE, Subsets
from jaxdur.errors import DataError
from jaxdur.estimators.common.regression.separation import Separation, fit_goes_on
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.drop_out.models import IF_INFLOW_DECIDES
from jaxdur.estimators.weighting.overlap.categories import CellRows
from jaxdur.estimators.weighting.prepare import ENOUGH_SPELLS, PeriodData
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
    culprits, by_rule = _culprits(study, data, models)
    message, unpooled = " ".join(problems) + culprits.sentences, not study.args.pooled
    if starting and not by_rule:
        message += f" If few start in a period, use {'pooled=True or ' * unpooled}wider periods."
    if any(censoring):
        message += f" {IF_INFLOW_DECIDES}" + " If a category is rare, use pooled=True." * unpooled
    if first := min(own[0].period for own in models if own):
        message += f" You can also stop before period {first + data.first}, with earlier starts or a shorter horizon."
    if refused:
        raise DataError(message)
    study.warn(message + fit_goes_on([each for own in models for each in own]))


def _culprits(study: Study[DynamicIpw], data: PeriodData, models: Sequence[list[Separation]]) -> tuple[Culprits, bool]:
    """Also whether starts follow a rule, which no other model or periods can get round."""
    rows, found, large, by_rule = CellRows(study, data), [], [], False
    for number, separations in enumerate(models):
        for each in separations:
            found.append(own := Culprits.union(each.culprits(data.censoring_terms if number else data.terms)))
            many = rows.holding(own.subsets, each.cells, each.period, BEYOND_CHANCE)
            by_rule |= number == 0 and bool(many if own.subsets else each.spells >= ENOUGH_SPELLS)
            # Who starts in the first whole period is settled before any outcome.
            large.append(own.subsets if (number, each.period) == (0, 0) and data.steps is None else many)
    return replace(Culprits.union(found), large=Subsets.union(large)), by_rule


def _periods(data: PeriodData, separations: list[Separation]) -> str:
    first, *later = (str(each.period + data.first) for each in separations)
    return f"period {first}" + f" (and in {listing(later)})" * bool(later)
