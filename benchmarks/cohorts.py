"""The anticipation curve: figure 9 of van den Berg, Bozio and Costa Dias."""

from collections.abc import Iterator

import numpy as np
from numpy.testing import assert_allclose

import jaxdur as jd
from benchmarks.harness import Job, Row, process, workload

T0 = range(123, 173)
ARGUMENTS = {"time": "time", "event": "event", "exposed_at": "exposed_at", "t0": T0, "cohort_width": 30, "horizons": 10}
BANDWIDTH = 40
DESIGN = jd.simulate.Reform(anticipation=-0.3)
RNG = np.random.default_rng(0)


def boundary_weights(days: np.ndarray, at: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    """Müller and Wang's weights on whole days, for each of `at` and `bandwidth`, with days on the last axis."""
    z = (at[..., None] - days) / bandwidth[..., None] * np.where(at <= days.mean(), 1, -1)[..., None]
    shape = np.where(np.abs(z) <= 1 + 1e-9, 1 + z, 0)
    m0, m1, m2 = ((shape * z**k).sum(axis=-1, keepdims=True) for k in range(3))
    return shape * (m2 - m1 * z) / (m0 * m2 - m1**2)


@workload
def anticipation_curve() -> Iterator[Row]:
    data = DESIGN.sample(100_000)
    columns = data.time.to_numpy(int), data.event.to_numpy(float), data.exposed_at.to_numpy()
    weights = boundary_weights(np.arange(BANDWIDTH + 1), np.array(0), np.array(BANDWIDTH))

    def replicate(rows: np.ndarray | None = None) -> np.ndarray:
        rows = RNG.integers(0, len(data), len(data)) if rows is None else rows
        time, event, exposure = (column[rows] for column in columns)
        untreated, curves = (np.minimum(time, exposure - 1), event * (time < exposure)), []
        for t0 in T0:
            counts = []
            for (end, exited), chosen in (
                ((time, event), (exposure > t0 - 30) & (exposure <= t0)),
                (untreated, exposure > t0),
            ):
                own = end[chosen]
                counts.append(
                    (np.bincount(own, exited[chosen], 541), np.bincount(own, minlength=541)[::-1].cumsum()[::-1])
                )
            values = []
            for exits, at_risk in counts:
                leaving = 1 - np.prod(1 - exits[t0 : t0 + 10] / at_risk[t0 : t0 + 10])
                values.append([leaving, max(weights @ (exits / np.maximum(at_risk, 1))[t0 : t0 + len(weights)], 0)])
            curves.append(np.subtract(*values))
        return np.array(curves).T

    job = Job("policy_discontinuity", data, 1000, bandwidth=BANDWIDTH, **ARGUMENTS)
    (exits, hazards), table = replicate(np.arange(len(data))), job.result.tidy().set_index("term")
    assert_allclose(table.estimate["exit_difference"], exits)
    assert_allclose(table.estimate["hazard_difference"], hazards, atol=1e-10)
    name = "Anticipation curve, 50 values of t0, 100,000 spells"
    yield job.against(name, replicate, 20, rounds=3)
    script = (
        "import benchmarks.cohorts as c; c.jd.policy_discontinuity(c.DESIGN.sample(100_000), bootstrap=1000, "
        "**c.ARGUMENTS)"
    )
    taken, peak = process("-c", script)
    yield Row(f"{name}, local bandwidths, 1,000 replicates", "GB at the peak", peak, 2, False, {"seconds": taken})
