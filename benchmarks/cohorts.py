"""The anticipation curve: figure 9 of van den Berg, Bozio and Costa Dias."""

from collections.abc import Iterator

import numpy as np
from numpy.testing import assert_allclose

import jaxdur as jd
from benchmarks.harness import Job, Row, process, workload

T0 = range(123, 173)
ARGUMENTS = {"time": "time", "event": "event", "exposed_at": "exposed_at", "t0": T0, "cohort_width": 30, "horizons": 10}
DESIGN = jd.simulate.Reform(anticipation=-0.3)
RNG = np.random.default_rng(0)


def boundary_weights(days: np.ndarray, at: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    """Müller and Wang's weights on whole days, for each of `at` and `bandwidth`, with days on the last axis."""
    z = (at[..., None] - days) / bandwidth[..., None] * np.where(at <= days.mean(), 1, -1)[..., None]
    shape = np.where(np.abs(z) <= 1 + 1e-9, 1 + z, 0)
    m0, m1, m2 = ((shape * z**k).sum(axis=-1, keepdims=True) for k in range(3))
    return shape * (m2 - m1 * z) / (m0 * m2 - m1**2)


class LocalHazard:
    """The hazard at the first day, with all that does not change between replicates computed once."""

    def __init__(self, days: np.ndarray, exits: float) -> None:
        self.days, pilot = days, max(np.ptp(days) / (8 * exits**0.2), 2)
        self.grid, points = np.linspace(max(pilot / 6, 2), 6 * pilot, 25), np.linspace(days[0], days[-1], 101)
        blend = boundary_weights(points, points[0], np.array(pilot))
        self.blend, points = blend[blend != 0], points[blend != 0]
        self.pilot, self.at_points = (boundary_weights(days, at, np.array(pilot)) for at in (days, points))
        self.weights = boundary_weights(days, points, self.grid[:, None])
        self.squares = self.weights**2

    def __call__(self, exits: np.ndarray, at_risk: np.ndarray) -> float:
        steps = exits / at_risk
        pilot = np.maximum(self.pilot @ steps, 0)
        errors = (self.weights @ pilot - np.maximum(self.at_points @ steps, 0)) ** 2 + self.squares @ (pilot / at_risk)
        bandwidth = np.clip(self.blend @ self.grid[errors.argmin(axis=0)], self.grid[0], self.grid[-1])
        return max(boundary_weights(self.days, self.days[0], bandwidth) @ steps, 0)


@workload
def anticipation_curve() -> Iterator[Row]:
    data = DESIGN.sample(100_000)
    columns = data.time.to_numpy(int), data.event.to_numpy(float), data.exposed_at.to_numpy()
    smoothers: dict[tuple[int, int], LocalHazard] = {}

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
            for side, (exits, at_risk) in enumerate(counts):
                if (t0, side) not in smoothers:
                    days = np.arange(t0, min(np.flatnonzero(y >= 10)[-1] for _, y in counts) + 1)
                    smoothers[t0, side] = LocalHazard(days, exits[days].sum())
                days = smoothers[t0, side].days
                leaving = 1 - np.prod(1 - exits[t0 : t0 + 10] / at_risk[t0 : t0 + 10])
                values.append([leaving, smoothers[t0, side](exits[days], np.maximum(at_risk[days], 1))])
            curves.append(np.subtract(*values))
        return np.array(curves).T

    job = Job("policy_discontinuity", data, 1000, **ARGUMENTS)
    (exits, hazards), table = replicate(np.arange(len(data))), job.result.tidy().set_index("term")
    assert_allclose(table.estimate["exit_difference"], exits)
    # The two integrate the pilot on different grids, so a bandwidth may differ by a step of its grid.
    assert np.median(np.abs(table.estimate["hazard_difference"] - hazards) / table.std_error["hazard_difference"]) < 0.1
    name = "Anticipation curve, 50 values of t0, local bandwidths, 100,000 spells"
    yield job.against(name, replicate, 20, rounds=3)
    script = (
        "import benchmarks.cohorts as c; c.jd.policy_discontinuity(c.DESIGN.sample(100_000), bootstrap=1000, "
        "**c.ARGUMENTS)"
    )
    taken, peak = process("-c", script)
    yield Row(f"{name}, 1,000 replicates", "GB at the peak", peak, 2, False, {"seconds": taken})
