import numpy as np


def increments(time, event, weight=None, entry=None):
    weight = np.ones(len(time)) if weight is None else weight
    entry = np.full(len(time), -1.0) if entry is None else entry
    times = np.unique(time[(event == 1) & (weight > 0)])
    exits = np.array([weight[(time == t) & (event == 1)].sum() for t in times])
    at_risk = np.array([weight[(entry < t) & (time >= t)].sum() for t in times])
    return times, exits / at_risk, at_risk


def survival(time, event, at, weight=None, entry=None, before=False):
    times, steps, _ = increments(time, event, weight, entry)
    return np.array([np.prod(1 - steps[times < t if before else times <= t]) for t in at])


def cumulative_hazard(time, event, at, weight=None, entry=None):
    times, steps, _ = increments(time, event, weight, entry)
    return np.array([steps[times <= t].sum() for t in at])


def jackknife_error(function, weight, step=1e-6):
    """The infinitesimal jackknife, by nudging each weight in turn."""
    nudges = (np.where(np.arange(len(weight)) == i, step, 0) for i in range(len(weight)))
    slopes = [(function(weight * (1 + nudge)) - function(weight * (1 - nudge))) / (2 * step) for nudge in nudges]
    return np.sqrt(np.square(slopes).sum(axis=0))


POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2, "triweight": 3}


def muller_wang(name, q, z):
    """The closed forms of Müller and Wang (1994) on [-1, q]."""
    r = (1 - q) / (1 + q)
    value = {
        "uniform": 2 / (1 + q) ** 3 * (3 * (1 - q) * z + 2 * (1 - q + q * q)),
        "epanechnikov": 12 / (1 + q) ** 4 * (z + 1) * (z * (1 - 2 * q) + (3 * q * q - 2 * q + 1) / 2),
        "biweight": 15 / (1 + q) ** 5 * (z + 1) ** 2 * (q - z) * (2 * z * (5 * r - 1) + 3 * q - 1 + 5 * r * (1 - q)),
        "triweight": 70
        / (1 + q) ** 7
        * (z + 1) ** 3
        * (q - z) ** 2
        * (2 * z * (7 * r - 1) + 3 * q - 1 + 7 * r * (1 - q)),
    }[name]
    return np.where((z >= -1) & (z <= q), value, 0)


def kernel(name, t, s, b, start, stop):
    if t - start <= stop - t:
        return muller_wang(name, min(1, (t - start) / b), (t - s) / b) / b
    return muller_wang(name, min(1, (stop - t) / b), (s - t) / b) / b


def hazard(time, event, at, bandwidth, start, stop, name="epanechnikov", weight=None, entry=None):
    times, steps, _ = increments(time, event, weight, entry)
    steps = steps * (times >= start) * (times <= stop)
    pairs = np.broadcast(at, bandwidth)
    return np.array([max(0, kernel(name, t, times, b, start, stop) @ steps) for t, b in pairs])


def mean_squared_error(time, event, points, bandwidths, start, stop, weight=None):
    """Appendix B, with fine numerical integrals of the pilot itself."""
    weight = np.ones(len(time)) if weight is None else weight
    pilot_bandwidth = (stop - start) / (8 * ((event == 1) & (time >= start) & (time <= stop)).sum() ** 0.2)
    step = (stop - start) / 6000
    fine = start + (np.arange(6000) + 0.5) * step
    pilot = hazard(time, event, fine, pilot_bandwidth, start, stop, weight=weight)
    at_risk = np.array([weight[time >= s].sum() for s in fine])
    at_points = hazard(time, event, points, pilot_bandwidth, start, stop, weight=weight)
    errors = np.empty((len(bandwidths), len(points)))
    for i, b in enumerate(bandwidths):
        for j, t in enumerate(points):
            k = kernel("epanechnikov", t, fine, b, start, stop)
            errors[i, j] = (step * k @ pilot - at_points[j]) ** 2 + step * k**2 @ (pilot / at_risk)
    return errors, pilot_bandwidth


def cross_validation(time, event, bandwidth, start, stop, weight=None):
    """For times without ties."""
    times, steps, _ = increments(time, event, weight)
    times, steps = (x[(times >= start) & (times <= stop)] for x in (times, steps))
    fine = start + (np.arange(3000) + 0.5) * (stop - start) / 3000
    squares = np.mean([(kernel("epanechnikov", t, times, bandwidth, start, stop) @ steps) ** 2 for t in fine])
    pairs = np.array([kernel("epanechnikov", t, times, bandwidth, start, stop) for t in times])
    np.fill_diagonal(pairs, 0)
    return squares - 2 * steps @ pairs @ steps / (stop - start)


def incidence(time, event, at, weight=None, entry=None):
    """Of exit 1, where any other positive `event` competes."""
    times, steps, _ = increments(time, 1 * (event == 1), weight, entry)
    before = survival(time, 1 * (event > 0), times, weight, entry, before=True)
    return np.array([(before * steps)[times <= t].sum() for t in at])
