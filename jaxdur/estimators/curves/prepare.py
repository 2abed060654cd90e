"""Which curves to estimate, and at which durations."""

from typing import NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.data.table import matching_labels
from jaxdur.errors import DataError, suggest
from jaxdur.estimators.common.at_risk import round_durations
from jaxdur.estimators.common.checks import Label
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.propensity import Weighted
from jaxdur.estimators.curves.settings import KaplanMeier, propensity_parts

_MOST_BOOTSTRAPPED_TIMES = 2000
_THINNED_TIMES = 500


class Arms(NamedTuple):
    """A study for each curve. With a propensity score, each of `scored` has given two of them."""

    groups: list[Study[KaplanMeier]]
    scored: list[Weighted]
    reference: int | None
    shared_times: np.ndarray | None

    def times(self, group: Study[KaplanMeier]) -> np.ndarray:
        return _default_times(group) if self.shared_times is None else self.shared_times

    def score_of(self, number: int) -> Weighted | None:
        return self.scored[number // 2] if self.scored else None


class Shared(NamedTuple):
    """What all groups' curves have in common. Restricted means compare only at one `horizon`."""

    recurrent: bool
    horizon: float
    ticks: list[float]
    round_times: list[float]

    @classmethod
    def of(cls, study: Study[KaplanMeier], arms: Arms, recurrent: bool) -> "Shared":
        horizon = study.args.restricted_mean or min(group.spells.time.max() for group in arms.groups)
        return cls(recurrent, float(horizon), *round_durations(study))


def is_recurrent(study: Study[KaplanMeier]) -> bool:
    """Whether anyone has rows after an exit. Survival then has no meaning, and the cumulative hazard counts events."""
    args, spells = study.args, study.spells
    if not study.recurrent:
        return False
    again = spells.exited & np.asarray(spells.continued)
    if args.median or args.quantiles or args.restricted_mean or args.competing or args.logrank == "peto":
        cure = "Of recurrent events there is only the cumulative hazard. For the rest, keep each first exit alone."
        study.table.reject(str(args.id), again, "has a person whose rows go on after the exit", cure)
    first = study.table.labelled(str(args.id))[again].iloc[0]
    study.warn(
        f"Some people have rows after an exit, such as {args.id} = {first}. "
        "The exits are taken as recurrent events, so there is the cumulative hazard and no survival curve."
    )
    return True


def prepare_arms(study: Study[KaplanMeier]) -> Arms:
    args, scored, times, wanted = study.args, [], None, study.args.reference
    if args.propensity is not None:
        column, _ = propensity_parts(args.propensity)
        scored = [Weighted(group, args.propensity) for group in study.groups(without=column)]
        wanted = wanted and [*wanted[:-1], _arm_named(study, column, wanted[-1])]
    groups = [arm for each in scored for arm in each.arms] or study.groups()
    reference = None if wanted is None else _find_reference(groups, wanted)
    if args.stratify and len(groups) < 2:
        raise DataError("stratify belongs to the log-rank test, so by must give two or more groups.")
    if args.at is not None:
        times = np.array(args.at)
    elif reference is not None:
        times = _default_times(study)
    size = 0 if times is None else 2 * len(groups) * len(times)
    limits.require(size, limits.ESTIMATES, "Groups × times × curves", "Use fewer groups in by, or fewer times in at.")
    return Arms(groups, scored, reference, times)


def _arm_named(study: Study[KaplanMeier], column: str, name: Label) -> Label:
    """The arms of a propensity score are called 0 and 1, but may also be named by their labels in the data."""
    if matching_labels([0, 1], name) or not (named := study.table.equals_any(column, [name])).any():
        return name
    return int(study.table.flags(column)[named][0])


def _default_times(study: Study[KaplanMeier]) -> np.ndarray:
    times = np.unique(study.spells.time)
    if (study.analytic and not study.clustered) or len(times) <= _MOST_BOOTSTRAPPED_TIMES:
        return times
    study.warn(
        f"There are {len(times):,} distinct durations. All are used, but the "
        f"{'clustered' if study.analytic else 'bootstrapped'} curve is reported at {_THINNED_TIMES} of them; choose "
        "others with at."
    )
    return times[np.linspace(0, len(times) - 1, _THINNED_TIMES).round().astype(int)]


def _find_reference(groups: list[Study[KaplanMeier]], wanted: list[Label]) -> int:
    if len(groups) < 2:
        raise DataError("reference names the group that the others are compared with, so by must give two or more.")
    columns = list(zip(*(group.label.values() for group in groups), strict=True))
    if len(wanted) == len(columns):
        for number in set.intersection(*map(set, map(matching_labels, columns, wanted))):
            return number
    names = (" ".join(map(str, group.label.values())) for group in groups)
    name = " ".join(map(str, wanted))
    order = f" Give one value for each of {', '.join(groups[0].label)}, in that order." * (len(columns) > 1)
    raise DataError(f"The reference group {name!r} is empty or unknown.{order} {suggest(name, names)}")
