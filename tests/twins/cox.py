import numpy as np


def score(coefficients, time, event, x, entry, stratum, weight, efron):
    """Exit by exit, as R weights ties."""
    total, risk = 0, weight * np.exp(x @ coefficients)
    for t, s in {(t, s) for t, s in zip(time[event == 1], stratum[event == 1], strict=True)}:
        at_risk = (stratum == s) & (entry < t) & (time >= t)
        tied = at_risk & (time == t) & (event == 1)
        total = total + weight[tied] @ x[tied]
        for gone in np.arange(tied.sum()) / tied.sum() * efron:
            left = risk * (at_risk - gone * tied)
            total = total - weight[tied].mean() * (left @ x) / left.sum()
    return total
