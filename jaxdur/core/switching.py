"""The hazard ratio between a trial's arms had nobody switched (White, Babiker, Walker and Darbyshire 1999).

These functions take one replicate, and work on NumPy arrays as well as on JAX's.
"""

from typing import Annotated, NamedTuple

from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.core.ranks import scores as ranks

_NEWTON_STEPS = 8


class Arms(NamedTuple):
    widths: Annotated[AnyArray, "pieces-1"]
    switches: Annotated[AnyArray, "2"]  # whether anyone does, among the controls and the assigned


class Unswitched(NamedTuple):
    log_ratio: AnyArray
    ranking: ranks.Ranking
    exited: Annotated[AnyArray, "spells"]
    at_risk: Annotated[AnyArray, "arms spells"]  # in each spell's stratum, at its end


def duration_at(integrated: AnyArray, rate: AnyArray, widths: AnyArray) -> AnyArray:
    """When a piecewise constant `rate` has added up to each of `integrated`."""
    xp = namespace(integrated)
    opening = xp.pad(xp.cumsum(widths * rate[:-1]), (1, 0))
    longest = xp.pad(widths, (0, 1), constant_values=xp.inf)
    return xp.clip((integrated - opening[:, None]) / rate[:, None], 0, longest[:, None]).sum(axis=0)


def unswitched(paths: ranks.Paths, arms: Arms, parameters: AnyArray, weights: AnyArray) -> Unswitched:
    """Cox's model, with Breslow's ties, of the controls never treated against the assigned always treated.

    An arm is recensored only if someone in it switched.
    """
    xp, assigned = namespace(parameters), paths.assigned > 0
    cut, whole = (ranks.transform(each, parameters) for each in (paths, paths._replace(potential=None)))
    recensored = xp.where(assigned, arms.switches[1], arms.switches[0])
    integrated = xp.exp(xp.where(recensored, cut.log_duration, whole.log_duration) - cut.linear_index)
    exited = xp.where(recensored, cut.exited, whole.exited)
    treated, untreated = (duration_at(integrated, rate, arms.widths) for rate in (cut.treated_rate, cut.untreated_rate))
    ranking = ranks.exact_ranking(xp.log(xp.maximum(xp.where(assigned, treated, untreated), 1e-30)), exited, weights)

    def within(member: AnyArray) -> AnyArray:
        each = [ranks.weight_at_risk(ranking, exited, weights * member * arm) for arm in (~assigned, assigned)]
        return xp.stack(each) * member

    at_risk = within(xp.ones_like(assigned)) if paths.strata is None else ranks.over_strata(paths.strata, within)
    log_ratio = xp.zeros((), weights.dtype)
    for _ in range(_NEWTON_STEPS):
        share = assigned_share(at_risk, log_ratio)
        step = (weights * exited) @ (assigned - share) / xp.maximum((weights * exited) @ (share * (1 - share)), 1e-30)
        log_ratio = log_ratio + xp.clip(step, -1, 1)
    return Unswitched(xp.where(xp.abs(step) < 1e-3, log_ratio, xp.nan), ranking, exited, at_risk)


def assigned_share(at_risk: AnyArray, log_ratio: AnyArray) -> AnyArray:
    """Of the risk at each spell's end."""
    xp = namespace(at_risk)
    return (risk := at_risk[1] * xp.exp(log_ratio)) / xp.maximum(at_risk[0] + risk, 1e-30)
