"""The rank estimators, on the Illinois claimants."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxdur as jd
from benchmarks.harness import Job, Row, data_file, process, workload

COVARIATES = "log(age) + log(earnings) + black + male + log(benefit)"
TRIAL = {"time": "weeks", "event": "found_job", "assigned": "assigned", "treated": "treated", "censor_at": 26}
RNG = np.random.default_rng(0)


def claimants() -> tuple[pd.DataFrame, np.ndarray]:
    data = pd.read_csv(data_file("illinois.csv")).query("arm != 'employer'").eval("treated = assigned * agreed")
    return data, np.column_stack([np.log(data.age), np.log(data.earnings), data.black, data.male, np.log(data.benefit)])


def numpy_score(
    log_duration: np.ndarray, log_limit: np.ndarray, event: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Sort, two running sums and one product. `columns` is [scores, spells]."""
    exited, u = event & (log_duration <= log_limit), np.minimum(log_duration, log_limit)
    order = np.argsort(u)
    w, d = weights[order], exited[order]
    residual = np.empty(len(u))
    residual[order] = w * (d - np.cumsum(w * d / np.maximum(w[::-1].cumsum()[::-1], 1)))
    return columns @ residual


@workload
def iv_rank() -> Iterator[Row]:
    data, x = claimants()
    job = Job("iv_rank", data, 512, covariates=COVARIATES, **TRIAL)
    log_weeks, treated, event = (
        np.log(data.weeks.to_numpy()),
        data.treated.to_numpy(float),
        data.found_job.to_numpy(bool),
    )
    columns, ones = np.vstack([data.assigned, x.T]).astype(float), np.ones(len(data))

    def score(parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        index, effect = parameters[1:] @ columns[1:], parameters[0]
        return numpy_score(
            index + log_weeks + effect * treated, index + np.log(26) + min(effect, 0), event, weights, columns
        )

    errors = job.result.tidy().std_error.to_numpy()
    slope = np.array([score(job.estimate + s, ones) - score(job.estimate - s, ones) for s in np.diag(errors)]).T / (
        2 * errors
    )
    inverse = np.linalg.inv(slope)
    assert (np.abs(inverse @ score(job.estimate, ones)) < 0.3 * errors).all()

    def replicate() -> np.ndarray:
        weights, parameters = RNG.poisson(1, len(data)).astype(float), job.estimate
        for _ in range(8):
            parameters = parameters - inverse @ score(parameters, weights)
        return parameters

    yield job.against("iv_rank, Illinois claimants, 6 parameters", replicate, 15)


@workload
def two_stage_rank() -> Iterator[Row]:
    import statsmodels.api as sm

    data, x = claimants()
    weeks, event, control = data.weeks.to_numpy(), data.found_job.to_numpy(bool), data.assigned.to_numpy() == 0
    assigned, treated = data.assigned.to_numpy(float)[None], data.treated.to_numpy(float)
    person = np.repeat(np.flatnonzero(control), np.ceil(weeks[control]).astype(int))
    week = np.concatenate([np.arange(count) for count in np.ceil(weeks[control]).astype(int)])
    weekly = np.column_stack([x[person], np.eye(26)[week]]), event[person] & (week + 1 > weeks[person])
    exponential = np.column_stack([x, np.ones(len(x))])[control], event[control]

    # A grouped exit is two points about the middle of its week.
    both, offsets = np.append(np.arange(len(data)), np.flatnonzero(event)), RNG.random(len(data)) / 2 * event
    spread = both, np.append(weeks + offsets, (weeks - offsets)[event]), np.where(event[both], 0.5, 1)

    def replicate(grouped: bool, start: np.ndarray, weights: np.ndarray | None = None) -> float:
        weights = RNG.poisson(1, len(data)).astype(float) if weights is None else weights
        if grouped:
            family = sm.families.Binomial(sm.families.links.CLogLog())
            model = sm.GLM(1.0 * weekly[1], weekly[0], family, freq_weights=weights[person])
        else:
            family = sm.families.Poisson()
            model = sm.GLM(
                1.0 * exponential[1], exponential[0], family, exposure=weeks[control], freq_weights=weights[control]
            )
        fitted = model.fit(start_params=start, tol=1e-4).params
        integrated = np.append(0, np.cumsum(np.broadcast_to(np.exp(fitted[5:]), 26)))
        rows, ends, share = spread if grouped else (slice(None), weeks, 1)
        own, limit = ((x @ fitted[:5])[rows] + np.log(np.interp(t, np.arange(27), integrated)) for t in (ends, 26))
        took, exited, mass, arm = treated[rows], event[rows], weights[rows] * share, assigned[:, rows]
        return brentq(
            lambda g: numpy_score(own + g * took, limit + min(g, 0), exited, mass, arm)[0],
            -0.3,
            0.6,
            xtol=1e-3,
        )

    for name, more in (("weekly pieces", {"cuts": range(1, 26), "grouped": 1}), ("exponential", {})):
        job = Job("two_stage_rank", data, 512, covariates=COVARIATES, **TRIAL, **more)
        arguments = bool(more), job.estimate[1:]
        assert_allclose(replicate(*arguments, np.ones(len(data))), job.estimate[0], atol=2e-3)
        yield job.against(
            f"two_stage_rank, Illinois claimants, {name}", lambda a=arguments: replicate(*a), 50, "statsmodels"
        )


@workload
def ranks_at_a_million() -> Iterator[Row]:
    trial = "time='time', event='event', covariates='x', assigned='assigned', treated='treated', treated_until=11"
    for name, more in (("iv_rank", ""), ("two_stage_rank", ", cuts=[4, 11, 24]")):
        sample = "jd.simulate.BonusExperiment().sample(10**6)"
        taken, peak = process("-c", f"import jaxdur as jd; jd.{name}({sample}, {trial}, bootstrap=16{more})")
        yield Row(f"{name}, a million spells, 16 replicates", "GB at the peak", peak, 2, False, {"seconds": taken})


def selective_trial(noise: np.ndarray) -> pd.DataFrame:
    """An AFT model whose U is 8 exp(`noise`), with take-up that depends on U and x, censored at 30."""
    rng, n = np.random.default_rng(1), len(noise)
    assigned, x = rng.integers(0, 2, n), rng.normal(size=n)
    treated = assigned * (x - noise + rng.normal(size=n) > -0.7)
    time = 8 * np.exp(noise - 0.6 * x - 0.3 * treated)
    return pd.DataFrame(
        {"time": time.clip(0, 30), "event": time <= 30, "assigned": assigned, "treated": treated, "x": x}
    )


@workload
def one_step_gain() -> Iterator[Row]:
    """Bootstrap errors on one large sample of each kind, from the same weights for both stages."""
    rng, n = np.random.default_rng(0), 40_000
    trial = {"time": "time", "event": "event", "assigned": "assigned", "treated": "treated", "covariates": "x"}
    for name, data, more in (
        ("exponential U", selective_trial(np.log(rng.exponential(size=n))), {}),
        ("log-normal U", selective_trial(rng.normal(size=n)), {}),
        ("log-logistic U", selective_trial(rng.logistic(size=n)), {}),
        ("BonusExperiment", jd.simulate.BonusExperiment().sample(n), {"treated_until": 11}),
    ):
        first, second = (jd.iv_rank(data, bootstrap=512, efficient=e, **trial, **more).tidy() for e in (False, True))
        for term, ratio in zip(first.term, second.std_error / first.std_error, strict=True):
            yield Row(f"One-step estimator, {name}, {term}", "× the first stage's standard error", ratio)
