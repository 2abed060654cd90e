from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import roots_genlaguerre


def integral(until, rate_at, knots):
    """∫ rate from zero to each of `until`, for a rate that is constant between the knots (numbers or columns)."""
    edges = np.sort([np.minimum(knot, until) for knot in [0, *knots, np.inf]], axis=0)
    return sum((high - low) * rate_at((low + high) / 2) for low, high in pairwise(edges))


def score(data, x, effects, coefficients, baseline=(), cuts=(), effect_cuts=(), until=np.inf, weight=None):
    """Equation (8) of Bijwaard (2008), exit by exit. `data` has time, event, assigned, treated_at and censor_at."""
    time, assigned, start = data.time.to_numpy(), data.assigned.to_numpy(), data.treated_at.fillna(np.inf).to_numpy()
    weight = np.ones(len(time)) if weight is None else weight
    knots = [*cuts, *effect_cuts, until, start]

    def transformed(end, factor):
        def rate(s):
            effect = np.asarray(effects)[np.searchsorted(effect_cuts, s)] * (s <= until)
            return np.exp(np.append(baseline, 0)[np.searchsorted(cuts, s)] + x @ coefficients) * factor(
                s, np.exp(effect)
            )

        return integral(end + 0 * time, rate, knots)

    u = transformed(time, lambda s, gain: np.where(s > start, gain, 1))
    limit = transformed(data.censor_at.to_numpy(), lambda s, gain: np.minimum(gain, 1))
    exited, u = (data.event.to_numpy() == 1) & (u <= limit * (1 + 1e-13)), np.minimum(u, limit)
    edges = [
        [transformed(c, lambda s, gain: np.where(assigned, gain, 1)) for c in each] for each in (effect_cuts, cuts)
    ]
    total = 0
    for i in np.flatnonzero(exited & (weight > 0)):
        effect_piece, piece = (sum((u[i] > edge * (1 + 1e-12) for edge in each), 0 * time) for each in edges)
        columns = [(assigned - np.average(assigned, weights=weight)) * (effect_piece == k) for k in range(len(effects))]
        columns = np.column_stack([*columns, x, *(piece == k for k in range(len(cuts)))])
        at_risk = weight * (u >= u[i] * (1 - 1e-12))
        total = total + weight[i] * (columns[i] - at_risk @ columns / at_risk.sum())
    return total


def mixture_log_likelihood(data, effect, slope, baseline, cuts, points, shares, grouped):
    """`data` has time, event, entry, treated_at, until and x."""
    time, event, start = data.time.to_numpy(), data.event.to_numpy(), data.treated_at.fillna(np.inf).to_numpy()
    until = data.until.to_numpy()

    def rate(s):
        return np.exp(
            baseline[np.searchsorted(cuts, s)] + slope * data.x.to_numpy() + effect * ((s > start) & (s <= until))
        )

    def survival(t):
        return np.exp(-np.outer(integral(t, rate, [*cuts, start, until]), points))

    opening = np.maximum(np.ceil(time) - 1, np.where(start < np.ceil(time), start, 0))
    closing = np.ceil(time)
    middle, late = (opening + closing) / 2, np.ones(len(time))

    def mean_position(rate):
        grid = (np.arange(100_000) + 0.5) / 100_000
        return np.average(grid, weights=np.exp(-grid * rate))

    def time_in(k, end):
        return (np.clip(end, k, k + 1) - np.clip(data.entry, k, k + 1)).clip(lower=0).sum()

    # An exit that shows no start came before any. The second half is weighted down to that curve's mean position.
    for k in range(int(closing.max())):
        place = start[(start > np.maximum(k, data.entry)) & (start < k + 1)] - k
        if len(place):
            starts, leaves = 6 * (place * (1 - place)).sum(), (event == 1) & (closing == k + 1)
            unseen, end = leaves & (start >= closing), np.where(event, middle, time)
            total = starts / time_in(k, np.minimum(start, end)) + leaves.sum() / time_in(k, end)
            end = np.where(unseen, k + mean_position(total), end)
            mean = mean_position(starts / time_in(k, np.minimum(start, end)))
            late[unseen] = (mean - 1 / 4) / (3 / 4 - mean)
    halves = survival(opening) - survival(middle) + late[:, None] * (survival(middle) - survival(closing))
    leaving = halves if grouped else np.outer(rate(time), points) * survival(time)
    return np.log(
        np.where(event[:, None], leaving, survival(time)) @ shares / (survival(data.entry.to_numpy()) @ shares)
    ).sum()


def score_of_rows(rows, effect, coefficient, baseline, cut, limit):
    """With a covariate x that changes. `rows` has id, entry, time, event, assigned, treated, x and stratum."""

    def integral(person, end, gain):
        """Up to `end`, with the last x carried forward. `gain` is the treatment's factor in each row."""
        edges = np.minimum([*person.entry, np.inf], end)
        spent = np.diff(np.minimum(edges, cut)) * np.exp(baseline) + np.diff(np.maximum(edges, cut))
        return spent @ (np.exp(coefficient * person.x.to_numpy()) * gain)

    def usual_rise(x):
        rises = (x - x.groupby(rows.id).cummin()).groupby(rows.id).max()
        return np.quantile(rises[rises > 0], 0.95, method="inverted_cdf")

    index = coefficient * rows.x
    fall = usual_rise(-index)

    def foreseen(person, end, gain, worst):
        """Where the fastest path first reaches what the changes seen so far make of U at `end`."""
        fastest = max(np.exp(effect), 1)
        for k, (opens, closes) in enumerate(zip(person.entry, [*person.time[:-1], np.inf], strict=True)):
            seen, own = person.iloc[: k + 1], coefficient * person.x.iloc[k]
            ahead = np.exp(max(index.min() - own, -fall)) if worst else 1

            def shortfall(s, seen=seen, ahead=ahead):
                rest = max(integral(seen, end, gain) - integral(seen, s, gain), 0)
                return integral(seen, s, gain) + ahead * rest - integral(seen, s, fastest)

            if shortfall(closes := min(closes, end)) <= 1e-12:
                if shortfall(opens) > 0:
                    opens = brentq(shortfall, opens, closes + 1e-9, xtol=1e-15) if shortfall(closes) < 0 else closes
                return integral(seen, opens, fastest)

    people = []
    for _, person in rows.groupby("id"):
        last, factor = person.iloc[-1], np.exp(effect)
        u = integral(person, last.time, factor ** person.treated.to_numpy())
        treatable = rows.treated[rows.assigned == last.assigned].any()
        least = foreseen(person, limit, min(factor, 1), True) if treatable else np.inf
        changes = [integral(person, end, max(factor, 1) ** treatable) for end in person.time[:-1]]
        edge = foreseen(person, cut, factor**last.assigned, False)
        people.append(
            (min(u, least), last.event and u <= least * (1 + 1e-12), last, changes, person.x.to_numpy(), edge)
        )
    total = 0
    for k, (u, exited, own, *_) in enumerate(people):
        weights = np.array(
            [[last.assigned, x[np.searchsorted(changes, u)], u <= edge] for _, _, last, changes, x, edge in people]
        )
        at_risk = [end >= u * (1 - 1e-12) and last.stratum == own.stratum for end, _, last, *_ in people]
        total = total + exited * (weights[k] - weights[at_risk].mean(axis=0))
    return total


def gamma_log_likelihood(rows, slope, log_rate, variance):
    """By quadrature over each person's frailty, given that they lasted until their first row."""
    nodes, weights = roots_genlaguerre(60, 1 / variance - 1)
    frailty, total = variance * nodes, 0
    for _, person in rows.groupby("id"):
        rates = np.exp(log_rate + slope * person.x.to_numpy())
        before = weights * np.exp(-frailty * rates[0] * person.entry.iloc[0])
        during = (
            np.exp(-frailty * (rates @ (person.time - person.entry))) * (frailty * rates[-1]) ** person.event.iloc[-1]
        )
        total += np.log(before @ during / before.sum())
    return total
