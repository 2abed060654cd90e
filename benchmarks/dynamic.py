"""Dynamic inverse probability weighting."""

from collections.abc import Iterator

import numpy as np
from numpy.testing import assert_allclose

from benchmarks.harness import Job, Row, workload
from benchmarks.timed import with_covariates
from jaxdur.simulate import DynamicAssignment

COLUMNS = {"time": "time", "event": "event", "treated_at": "treated_at"}
RNG = np.random.default_rng(0)


@workload
def dynamic_ipw() -> Iterator[Row]:
    import statsmodels.api as sm

    data, formula = with_covariates(DynamicAssignment("full").sample(10_000), 9)
    design = sm.add_constant(data[formula.split(" + ")].to_numpy())
    columns = data.time.to_numpy(), data.event.to_numpy() == 1, data.treated_at.fillna(np.inf).to_numpy()
    warm: dict[int, np.ndarray] = {}

    def replicate(rows: np.ndarray | None = None) -> np.ndarray:
        rows = RNG.integers(0, len(data), len(data)) if rows is None else rows
        x, (time, event, start) = design[rows], (column[rows] for column in columns)
        scores, kept = [], np.ones(len(rows), bool)
        for k in range(1, 11):
            risk = (time >= k) & (start >= k)
            fitted = sm.Logit(start[risk] == k, x[risk], check_rank=False).fit(warm.get(k), disp=0, skip_hessian=True)
            warm.setdefault(k, fitted.params)
            scores.append(p := fitted.predict(x))
            groups = p[start == k], p[risk & (start > k)]
            kept &= (p >= max(g.min() for g in groups)) & (p <= min(g.max() for g in groups))
        weights, periods = scores[0] / np.cumprod(1 - np.array(scores), axis=0), np.arange(1, 11)[:, None]
        arms = [kept * (time >= periods) * arm for arm in (start == 1, weights * (start > periods))]
        treated, controls = (
            np.cumprod(1 - (w * (event & (time == periods))).sum(axis=1) / w.sum(axis=1)) for w in arms
        )
        return treated - controls

    job = Job("dynamic_ipw", data, 256, covariates=formula, starts=1, horizon=10, support="minmax", **COLUMNS)
    assert_allclose(job.estimate[:10], replicate(np.arange(len(data))), atol=1e-6)
    yield job.against("dynamic_ipw, 10,000 spells, 9 covariates, 10 periods", replicate, 50, "statsmodels")
