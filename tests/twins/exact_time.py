"""Dynamic weighting day by day, for every spell."""

import numpy as np
import statsmodels.api as sm


def daily_chances(at, weight, period, at_risk, happens, windows, pooled):
    """[days, rows], from a complementary log-log model with a level for each day. `at` gives a period's covariates."""
    chance = np.zeros(at_risk.shape)
    live = [day for day in range(len(at_risk)) if 0 < weight @ happens[day] < weight @ at_risk[day] - 1e-9]
    groups = [live] if pooled else [[day for day in live if low < day <= high] for low, high in windows]
    for days in filter(None, groups):
        designs = {
            day: np.column_stack([at(-(-day // period)), np.tile(np.equal(days, day), (len(weight), 1))])
            for day in days
        }
        rows = {day: at_risk[day] & (weight > 0) for day in days}
        outcome, design, counts = (
            np.concatenate([pick(day)[rows[day]] for day in days])
            for pick in (lambda day: 1.0 * happens[day], designs.get, lambda day: weight)
        )
        family = sm.families.Binomial(sm.families.links.CLogLog())
        fit = sm.GLM(outcome, design, family, freq_weights=counts).fit(tol=1e-12, maxiter=300)
        for day in days:
            chance[day] = fit.predict(designs[day])
    return chance


def exact_time(
    data,
    at,
    weight,
    period,
    starts,
    horizon,
    versus=np.inf,
    censoring=None,
    pooled=False,
    support="trim",
    trim=(0, 0.9),
    competing=None,
    windows=None,
):
    """The rows of the tidy table, for whole days from 1. `windows` are those of the start model, by default periods."""
    time, start, entry = (
        data.time.to_numpy(),
        data.treated_at.fillna(np.inf).to_numpy(),
        np.asarray(data.get("entry", 0)),
    )
    kinds, waiting = [data.event.to_numpy() > 0, data.event.to_numpy() == 1], versus == "waiting"
    last = max(starts) + horizon - 1
    day = np.arange(last * period + 1)[:, None]
    number = -(-day // period)
    seen = (entry <= (number - 1) * period) & (number >= min(starts))
    periods = [((k - 1) * period, k * period) for k in range(1, last + 1)]
    modelled = np.isin(number, starts) if waiting else number <= versus
    waits = seen & modelled & (time >= day) & (start >= day)
    p = daily_chances(at, weight, period, waits, waits & (start == day), windows or periods, pooled)
    c = np.zeros(p.shape)
    for treated in (True, False) if censoring is not None else ():
        stays = seen & ((start <= day) == treated) & ((time > day) | ((time == day) & ~kinds[0])) & (day < day.max())
        own = daily_chances(censoring, weight, period, stays, stays & (time == day), periods, pooled)
        c = np.where((start <= day) == treated, own, c)

    def chance_in(first, last):
        return 1 - np.prod(1 - p[first : last + 1], axis=0)

    def one_start(s):
        days, w = range((s - 1) * period + 1, (s + horizon - 1) * period + 1), weight * (entry <= (s - 1) * period)
        for k in [s] if waiting or (at(1) != at(last)).any() else range(s, int(min(s + horizon - 1, versus)) + 1):
            score, own = chance_in((k - 1) * period + 1, k * period), np.ceil(start / period)
            present = (time > (k - 1) * period) & (entry <= (k - 1) * period) & (weight > 0)
            groups = [score[present & arm] for arm in (own == k, own > k)]
            if support and len(groups[0]):
                low, high = trim if support == "trim" else (max(map(min, groups)), min(map(max, groups)))
                w = w * (score >= low - 1e-9) * (score <= high + 1e-9)
        size = w @ (np.ceil(start / period) == s)
        weights, (remaining, left, area), curves = np.zeros((2, len(w))), np.zeros((3, 2)), []
        for u in days:
            k, shown = -(-u // period), start > u
            starters = (start == u) & (k == s)
            weights[0] += starters
            if k == s or (not waiting and k < versus):
                weights[1] = (weights[1] + p[u] * (k == s)) / (1 - p[u])
            if waiting:
                shown = shown | (start > s * period)
            elif k >= versus:
                whole = chance_in((versus - 1) * period + 1, versus * period)
                shown = np.where(shown, chance_in(u + 1, versus * period), np.ceil(start / period) == versus) / whole
            arms = weights * [np.ones(len(w)), shown] * w * (time >= u)
            rates = [arms @ (kind & (time == u)) / np.maximum(arms.sum(axis=1), 1e-300) for kind in kinds]
            remaining = remaining + w @ starters
            left, remaining = left + remaining * rates[1], remaining * (1 - rates[0])
            area = area + remaining * (u < days[-1])
            weights /= 1 - c[u]
            curves += [np.array([remaining, left]) / size] * (u % period == 0)
        return np.transpose(curves, (1, 2, 0)), (area[0] - area[1]) / size, size

    curves, means, size = map(np.array, zip(*map(one_start, starts), strict=True))
    rows = []
    for own, other in np.moveaxis(curves, 0, 2)[: 2 if competing else 1]:
        rows += [*(own - other), *own, *other, np.average(own - other, axis=0, weights=size)]
    return np.concatenate([*rows, means, [np.average(means, weights=size)]])
