import numpy as np
from scipy.special import logsumexp, softmax


def score(coefficients, time, event, x, entry, stratum, weight, efron):
    """Exit by exit, as R weights ties."""
    total, risk = 0, weight * np.exp(x @ coefficients)
    for t, s in {(t, s) for t, s in zip(time[event == 1], stratum[event == 1], strict=True)}:
        at_risk = (stratum == s) & (entry < t) & (time >= t)
        tied = at_risk & (time == t) & (event == 1)
        if not weight[tied].any():
            continue
        total = total + weight[tied] @ x[tied]
        for gone in np.arange(tied.sum()) / tied.sum() * efron:
            left = risk * (at_risk - gone * tied)
            total = total - weight[tied].mean() * (left @ x) / left.sum()
    return total


def breslow(coefficients, time, event, x, entry, stratum):
    """The score and the information, and each stratum's baseline as (stratum, time, log increment)."""
    index, score, information, steps = x @ coefficients, 0, 0, []
    for s, t in sorted({(s, t) for t, s in zip(time[event == 1], stratum[event == 1], strict=True)}):
        at_risk = (stratum == s) & (entry < t) & (time >= t)
        tied, shares = at_risk & (time == t) & (event == 1), softmax(index[at_risk])
        mean = shares @ x[at_risk]
        score = score + (x[tied] - mean).sum(axis=0)
        information = information + tied.sum() * (x[at_risk] - mean).T * shares @ (x[at_risk] - mean)
        steps.append((s, t, np.log(tied.sum()) - logsumexp(index[at_risk])))
    return score, information, np.array(steps)
