"""Standard errors, intervals and simultaneous bands from bootstrap replicates."""

from concurrent.futures import ThreadPoolExecutor
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, Device

from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.engine import devices
from jaxdur.engine.compiling import program
from jaxdur.engine.shapes import bucket, pad

WARN_ABOVE = 0.01
NO_INTERVAL_ABOVE = 0.10
_BLOCK_VALUES = 2**18
_DEVICE_BLOCK_VALUES = 2**24


class Summary(NamedTuple):
    std_error: np.ndarray
    conf_low: np.ndarray
    conf_high: np.ndarray
    band_low: np.ndarray
    band_high: np.ndarray
    band_critical: np.ndarray
    failures: np.ndarray  # per estimate
    failed_replicates: int  # replicates in which any estimate failed


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def summarise(
    estimate: np.ndarray,
    replicates: np.ndarray,
    curve: np.ndarray,
    level: float,
    interval: str,
    open_ended: np.ndarray | bool = False,
) -> Summary:
    """`replicates` is [estimates, replicates]. Estimates with the same `curve` number share a band; −1 has none.

    An infinite replicate has failed, unless its estimate is `open_ended`.
    """
    columns = np.full((6, len(estimate)), np.nan)
    failures, failed = np.zeros(len(estimate), int), np.zeros(replicates.shape[1], bool)
    beyond = np.isfinite(estimate) & open_ended
    beyond[beyond] = np.isinf(replicates[beyond]).any(axis=1)
    for row in np.flatnonzero(beyond):
        failures[row], failed = (missing := np.isnan(replicates[row])).sum(), failed | missing
        if failures[row] <= NO_INTERVAL_ABOVE * len(missing):
            columns[:3, row] = _by_order(replicates[row, ~missing], level)
    known = np.flatnonzero(np.isfinite(estimate) & ~beyond)
    known = known[np.argsort(curve[known], kind="stable")]
    device = devices.accelerator()
    block = max(1, (_BLOCK_VALUES if device is None else _DEVICE_BLOCK_VALUES) // replicates.shape[1])

    def one_block(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = replicates[rows]
        if device is not None:
            found, failures[rows], lost, largest_t = _on_device(device, estimate[rows], values, level, interval)
            columns[:3, rows] = found
            return lost, largest_t
        missing = ~np.isfinite(values)
        if missing.any():
            failures[rows] = missing.sum(axis=1)
            usable = failures[rows] <= NO_INTERVAL_ABOVE * values.shape[1]
            rows, values = rows[usable], np.where(missing, np.nan, values)[usable]
        columns[:3, rows], largest_t = _pointwise(estimate[rows], values, failures[rows], level, interval)
        return missing.any(axis=0), largest_t

    with ThreadPoolExecutor(min(devices.cores(), 8)) as pool:
        for rows in np.split(known, np.flatnonzero(np.diff(curve[known])) + 1):
            largest_t, lost = np.zeros(replicates.shape[1]), np.zeros(replicates.shape[1], bool)
            for missing, block_t in pool.map(one_block, (rows[i : i + block] for i in range(0, len(rows), block))):
                lost |= missing
                np.fmax(largest_t, block_t, out=largest_t)
            failed |= lost
            if len(rows) and curve[rows[0]] >= 0:
                banded = rows[failures[rows] <= NO_INTERVAL_ABOVE * len(lost)]
                columns[5, rows] = _band_critical(
                    largest_t, ~np.isfinite(replicates[np.ix_(banded, lost)]), lost, level
                )
                reach = columns[5, rows] * columns[0, rows]
                columns[3, rows] = np.minimum(estimate[rows] - reach, columns[1, rows])
                columns[4, rows] = np.maximum(estimate[rows] + reach, columns[2, rows])
    std_error, conf_low, conf_high, band_low, band_high, critical = columns
    return Summary(
        std_error=std_error,
        conf_low=conf_low,
        conf_high=conf_high,
        band_low=band_low,
        band_high=band_high,
        band_critical=critical,
        failures=failures,
        failed_replicates=int(failed.sum()),
    )


def _band_critical(largest_t: np.ndarray, gaps: np.ndarray, lost: np.ndarray, level: float) -> float:
    """`gaps` [estimates of the band, lost replicates] says where the `lost` replicates failed.

    A replicate that failed along the whole curve says nothing. One that failed along a part gives a lower bound on its
    largest |t|, so it may raise the critical value but not lower it.
    """
    whole, partly = ~lost, ~lost
    whole[lost], partly[lost] = ~gaps.any(axis=0), ~gaps.all(axis=0)
    return max((float(np.quantile(largest_t[used], level)) for used in (whole, partly) if used.any()), default=np.nan)


def _by_order(values: np.ndarray, level: float) -> tuple[float, float, float]:
    """An error and a percentile interval for values of which some are infinite. The error is that of the middle 68%."""
    tails = [(1 - level) / 2, (1 + level) / 2, NormalDist().cdf(-1), NormalDist().cdf(1)]
    low, high, below, above = np.quantile(values, tails, method="inverted_cdf")
    return (above - below) / 2 if np.isfinite([below, above]).all() else np.inf, low, high


def _pointwise(
    estimate: np.ndarray, values: np.ndarray, failures: np.ndarray, level: float, interval: str
) -> tuple[np.ndarray, np.ndarray]:
    """Errors and interval ends [3, estimates], and each replicate's largest |t|. Reorders `values` in place."""
    count = values.shape[1] - failures
    deviation = values - estimate[:, None]
    if failures.any():
        std_error = np.nanstd(deviation, axis=1, ddof=1)
    else:
        deviation -= (bias := deviation.mean(axis=1, keepdims=True))
        std_error = np.sqrt(np.einsum("ij,ij->i", deviation, deviation) / (count - 1))
        deviation += bias
    # An estimate that only rounding moves, such as survival before the first exit, takes no part in the band.
    moves = std_error > 1e-12 * np.abs(estimate)
    deviation *= np.divide(1, std_error, out=np.zeros_like(std_error), where=moves)[:, None]
    largest_t = np.fmax.reduce(np.abs(deviation, out=deviation), axis=0, initial=0)
    if interval == "normal":
        reach = critical_value(level) * std_error
        return np.stack([std_error, estimate - reach, estimate + reach]), largest_t
    tails = np.array([[(1 - level) / 2], [(1 + level) / 2]])
    if interval == "bias-corrected":
        tails = _shifted_tails(estimate, values, count, level)
    low, high = _quantiles(values, count, tails)
    if interval == "basic":
        low, high = 2 * estimate - high, 2 * estimate - low
    return np.stack([std_error, low, high]), largest_t


def _on_device(
    device: Device, estimate: np.ndarray, values: np.ndarray, level: float, interval: str
) -> list[np.ndarray]:
    """`_pointwise`, with the failures by estimate and by replicate between its two results."""
    rows, length = len(estimate), bucket(len(estimate), least=8)
    with devices.computing_on(device):
        outputs = _summarised(level, interval, pad(estimate, length), pad(values, length))
        found, failures, lost, largest_t = map(np.asarray, outputs)
    return [found[:, :rows], failures[:rows], lost, largest_t]


@program(0, 1)
def _summarised(level: float, interval: str, estimate: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    missing = ~jnp.isfinite(values)
    count, values = (~missing).sum(axis=1), jnp.where(missing, jnp.nan, values)
    usable, deviation = missing.sum(axis=1) <= NO_INTERVAL_ABOVE * values.shape[1], values - estimate[:, None]
    std_error = jnp.nanstd(deviation, axis=1, ddof=1)
    moves = usable & (std_error > 1e-12 * jnp.abs(estimate))
    largest_t = jnp.where(moves[:, None] & ~missing, jnp.abs(deviation) / std_error[:, None], 0).max(axis=0)
    tails: AnyArray = np.array([[(1 - level) / 2], [(1 + level) / 2]])
    if interval == "bias-corrected":
        tails = _shifted_tails(estimate, values, count, level)
    position, ordered = (tails * (count - 1)).T, jnp.sort(values, axis=1)
    below = jnp.floor(position).astype(int)
    lower, upper = (jnp.take_along_axis(ordered, jnp.minimum(below + k, count[:, None] - 1), axis=1) for k in (0, 1))
    ends = (lower + (position - below) * (upper - lower)).T
    if interval == "basic":
        ends = 2 * estimate - ends[::-1]
    if interval == "normal":
        ends = estimate + np.array([[-1], [1]]) * critical_value(level) * std_error
    found = jnp.where(usable, jnp.vstack([std_error, ends]), jnp.nan)
    return found, missing.sum(axis=1), missing.any(axis=0), largest_t


def _shifted_tails(estimate: AnyArray, values: AnyArray, count: AnyArray, level: float) -> Any:
    """Efron's (1981) correction for median bias. Replicates tied with the estimate count as half below it."""
    from jax.scipy import special as on_device
    from scipy import special as on_host

    xp = namespace(values)
    special = on_host if xp is np else on_device
    below = ((values < estimate[:, None]).sum(axis=1) + (values <= estimate[:, None]).sum(axis=1)) / 2
    shift = 2 * special.ndtri(xp.clip(below, 0.5, count - 0.5) / count)
    return special.ndtr(shift + np.array([[-1], [1]]) * critical_value(level))


def _quantiles(values: np.ndarray, count: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """A lower and an upper one for each row. Only the tails that hold them are sorted; missing values come last."""
    position = probabilities * (count - 1)
    below = np.floor(position).astype(int)
    head, tail = below[0].max(initial=0) + 2, below[1].min(initial=values.shape[1])
    if head < tail < values.shape[1]:
        # One call for both would be slower than a full sort.
        values.partition(head, axis=1)
        values[:, head:].partition(tail - head, axis=1)
        values[:, :head].sort(axis=1)
        values[:, tail:].sort(axis=1)
    else:
        values.sort(axis=1)
    rows = np.arange(len(values))
    lower, upper = values[rows, below], values[rows, np.minimum(below + 1, count - 1)]
    return lower + (position - below) * (upper - lower)
