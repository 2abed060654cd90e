import numpy as np
import statsmodels.api as sm


def logits(x, weight, risk_sets, pooled):
    """Everyone's fitted probability by period. `risk_sets` maps a period to who is at risk and who has the event.

    `x` is [rows, covariates], or a function of the period.
    """
    at = x if callable(x) else lambda _: x
    live = [k for k, (risk, event) in risk_sets.items() if weight @ (risk & event) > 0]
    chance = {k: np.zeros(len(weight)) for k in risk_sets}
    for group in [live] if pooled else [[k] for k in live]:
        designs = {k: np.column_stack([at(k), np.tile(np.equal(group, k), (len(weight), 1))]) for k in group}
        rows = {k: risk_sets[k][0] & (weight > 0) for k in group}
        stacked = [
            np.concatenate([pick(k)[rows[k]] for k in group])
            for pick in (lambda k: 1.0 * risk_sets[k][1], designs.get, lambda k: weight)
        ]
        fit = sm.GLM(stacked[0], stacked[1], sm.families.Binomial(), freq_weights=stacked[2]).fit(
            tol=1e-12, maxiter=200
        )
        chance |= {k: fit.predict(designs[k]) for k in group}
    return chance


def dynamic(
    data,
    x,
    weight,
    starts,
    horizon,
    method="ipw",
    versus=np.inf,
    censoring=None,
    pooled=False,
    support="trim",
    trim=(0, 0.9),
    blocks=10,
    competing=None,
):
    """The rows of the tidy table. `data` may have an `entry`, and with `competing` the wanted exit is 1."""
    time, event, start = data.time.to_numpy(), data.event.to_numpy() > 0, data.treated_at.fillna(np.inf).to_numpy()
    periods = range(min(starts), max(starts) + horizon)
    entry, waiting = np.asarray(data.get("entry", 0)), versus == "waiting"
    kinds = [event, data.event.to_numpy() == 1][: 2 if competing else 1]
    scored = starts if method != "ipw" or waiting else [k for k in periods if k <= versus]
    p = logits(x, weight, {k: ((time >= k) & (start >= k) & (entry < k), start == k) for k in scored}, pooled)
    stay = {arm: {k: np.ones(len(data)) for k in periods} for arm in (True, False)}
    for arm in (True, False) if censoring is not None else ():
        sets = {
            k: (((time > k) | ((time == k) & ~event)) & ((start <= k) == arm) & (entry < k), time == k)
            for k in periods[:-1]
        }
        stay[arm] = {k: 1 - c for k, c in logits(censoring, weight, sets, pooled).items()}

    def curve(followed, weights_at):
        rates = [[np.average(e & (time == k), weights=weights_at(k) * (time >= k)) for k in followed] for e in kinds]
        survival = np.cumprod(1 - np.array(rates[0]))
        return np.array([survival, *(np.cumsum(np.append(1, survival[:-1]) * each) for each in rates[1:])])

    def one_start(s):
        followed, w = range(s, s + horizon), weight * (entry < s)
        for k in [k for k in followed if k in p] if method == "ipw" and not waiting and not callable(x) else [s]:
            groups = [p[k][(time >= k) & (entry < k) & arm & (weight > 0)] for arm in (start == k, start > k)]
            if support and len(groups[0]):
                low, high = trim if support == "trim" else (max(map(min, groups)), min(map(max, groups)))
                w *= (p[k] >= low - 1e-12) & (p[k] <= high + 1e-12)
        treated, controls = w * (start == s), w * (start > s) * (time >= s)
        if method == "blocking":
            order = np.argsort(p[s])
            running = np.cumsum(treated[order])
            edges = [p[s][order][np.argmax(running >= b / blocks * running[-1] - 1e-9)] for b in range(1, blocks)]
            block = np.searchsorted(edges, p[s] - 1e-12)
            pairs = [
                [
                    curve(followed, lambda k, b=b: treated * (block == b)),
                    curve(followed, lambda k, b=b: controls * (block == b) * (start > k)),
                ]
                for b in range(blocks)
            ]
            return *np.average(pairs, axis=0, weights=np.bincount(block, treated)), treated.sum()
        matched = np.zeros(len(data))
        for i in np.flatnonzero(treated) if method == "matching" else ():
            matched[np.argmin(np.where(controls > 0, abs(p[s] - p[s][i]), np.inf))] += treated[i]

        def control_weight(k):
            if method == "matching":
                return matched * (start > k)
            u = controls * p[s] / (1 - p[s])
            if waiting:
                return u / np.prod([np.where(start <= m, stay[True][m], stay[False][m]) for m in range(s, k)], axis=0)
            for m in range(s + 1, k + 1):
                u = u / stay[m - 1 >= versus][m - 1] / (1 - p[m] if m < versus else p[m] if m == versus else 1)
            return u * (start > k if k < versus else start == versus)

        own = curve(followed, lambda k: treated / np.prod([stay[True][m] for m in range(s, k)], axis=0))
        return own, curve(followed, control_weight), treated.sum()

    treated, untreated, size = map(np.array, zip(*map(one_start, starts), strict=True))
    rows = []
    for own, other in zip(treated.swapaxes(0, 1), untreated.swapaxes(0, 1), strict=True):
        rows += [*(own - other), *own, *other, np.average(own - other, axis=0, weights=size)]
    means = (treated - untreated)[:, 0].sum(axis=1)
    return np.concatenate([*rows, means, [np.average(means, weights=size)]])
