"""A fitted Cox model as rows, a test of proportional hazards, and the baseline that predictions need."""

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.engine.influence.running import RunningInfluence, restarted
from jaxdur.engine.influence.slopes import Influence, Slopes
from jaxdur.engine.influence.sums import unit_links
from jaxdur.engine.problem import People, Sample
from jaxdur.estimators.common.analysis import Block, Fit
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, test_table
from jaxdur.estimators.common.risk_sets import RiskSets, Stacked, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.rounding import leaving_in_a_step
from jaxdur.estimators.proportional.cox_compute import CoxFit, Partial
from jaxdur.estimators.proportional.cox_programs import cox_part
from jaxdur.estimators.proportional.settings import Cox
from jaxdur.results.models import CoxModel

_MOST_STORED_TIMES = 20_000
_NOTABLE = 0.001
# As a share of a coefficient, and in its standard errors.
_HARMLESS_LOSS = 0.01
_HARMLESS_BIAS = 0.4
_HARMLESS_GAP = 0.005  # the share that leaves in it at the average rate


def report_cox(study: Study[Cox], fit: CoxFit) -> Fit:
    partial, data, covariance = fit.partial, fit.partial.data, fit.inverse_information
    links, totals, influence = None, None, None
    if study.robust:
        (links,) = unit_links(study.people, [data.cells])
        links *= data.scale
        slopes = fit.inverse_information @ partial.residuals(np.ones(len(data.times)))
        totals = _by_unit(links, slopes)
        covariance = totals @ totals.T
        if study.clustered and study.analytic:
            influence = Influence(study.people, [Slopes.held(data.cells, slopes)], data.basis * data.scale)
        del slopes
    estimate, reported = data.basis @ partial.parameters, data.basis @ covariance @ data.basis.T
    errors = np.sqrt(np.maximum(np.diag(reported), 0))
    blocks = [Block(name, estimate[k : k + 1], errors[k : k + 1]) for k, name in enumerate(data.names)]
    facts = {"log_likelihood": partial.value, "null_log_likelihood": fit.null_value, "converged": fit.converged}
    facts |= {"recurrent": True} if study.recurrent else {}
    tests = proportionality_tests(study, fit, links, totals) if fit.converged else []
    if tests and tests[-1].p_value < _NOTABLE:
        worst = data.names[int(np.nanargmax([test.statistic for test in tests[:-1]]))]
        study.warn(
            f"The hazards are not proportional (p = {tests[-1].p_value:.2g}), least of all for {worst!r}, so "
            "coefficients are averages over time. Give that term an effect for each period, with start–stop rows. A "
            "covariate that only adjusts can instead go in stratify, cut into a few categories if it is continuous."
        )
    if fit.converged:
        _warn_of_ties(study, partial, estimate, errors)
    strata = study.strata(study.args.stratify)
    labels, last_times = _strata(study, strata)
    model = CoxModel(
        levels=data.levels,
        last_time=last_times,
        parameters=partial.parameters.tolist(),
        covariance=covariance.tolist(),
        centre=data.centre.tolist(),
        basis=data.basis.tolist(),
        strata=labels,
        baseline=_baseline(partial, links, totals),
    )
    parts = [] if study.analytic else [cox_part(fit, study.args.ties == "efron", study.weighted)]
    return Fit(
        blocks=blocks,
        sample=Sample(study.people, parts),
        facts=facts,
        tables={"tests": test_table(tests)} | _gaps(study, strata),
        influence=influence or reported,
        model=vars(model),
    )


def _warn_of_ties(study: Study[Cox], partial: Partial, estimate: np.ndarray, errors: np.ndarray) -> None:
    """Both rules for ties shrink the coefficients of durations that were recorded in intervals.

    With z an exit's integrated hazard over its own interval, the loss is about z / 2 by Breslow's rule, and z² / 12 by
    Efron's.
    """
    data, efron = partial.data, study.args.ties == "efron"
    tied = np.bincount(data.last, data.people * data.exited, len(data.times))
    z = (partial.risk * (partial.first[0] * ratio(tied - 1, tied))[data.last])[data.exited]
    lost = np.average(np.minimum(z**2 / 12 if efron else z / 2, 0.5), weights=data.weights[data.exited])
    if lost > _HARMLESS_LOSS and (lost * np.abs(estimate) > _HARMLESS_BIAS * errors).any():
        cure = "Use mph with grouped and a cut at each step" + ("." if efron else ", or ties='efron'.")
        study.warn(
            f"Exits are heavily tied. If they were recorded in intervals, ties={study.args.ties!r} pulls the "
            f"coefficients towards zero, by roughly {lost:.0%}, so their intervals may miss the truth. {cure}"
        )


def _by_unit(links: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return np.array([links @ row for row in values])


def proportionality_tests(
    study: Study[Cox], fit: CoxFit, links: sparse.csr_array | None, influence: np.ndarray | None
) -> list[Test]:
    """Score tests of effects that change with the Kaplan–Meier share that has left (Grambsch and Therneau 1994)."""
    partial, data = fit.partial, fit.partial.data
    sets = RiskSets.of(study.spells, People(np.ones(len(study.table)), study.people.count))
    trend = 1 - sets.survival[sets.slot(data.times, "left")]
    trend -= np.average(trend, weights=partial.ties.exits)
    crossed = partial.information(trend)
    variance = partial.information(trend**2) - crossed @ fit.inverse_information @ crossed
    if links is not None and influence is not None:
        totals = _by_unit(links, partial.residuals(trend)) - crossed @ influence
        variance = totals @ totals.T
    back = np.linalg.inv(data.basis).T
    score, variance = back @ partial.gradient(trend), back @ variance @ back.T
    tests = [
        chi_squared_test(f"proportional hazards: {name}", score[k : k + 1], variance[k : k + 1, k : k + 1])
        for k, name in enumerate(data.names)
    ]
    return [*tests, chi_squared_test("proportional hazards", score, variance)]


def _strata(study: Study[Cox], strata: np.ndarray | None) -> tuple[list[list[str]], list[float]]:
    """Each one's labels, and its last time at risk."""
    if strata is None:
        return [[]], [float(study.spells.time.max())]
    rows = np.unique(strata, return_index=True)[1]
    labels = zip(*(map(str, study.table.labelled(name).iloc[rows]) for name in study.args.stratify or []), strict=True)
    return list(map(list, labels)), pd.Series(study.spells.time).groupby(strata).max().tolist()


def _gaps(study: Study[Cox], strata: np.ndarray | None) -> dict[str, pd.DataFrame]:
    """The stretches with nobody at risk, in which the baseline misses the exits. Coefficients do not need them."""
    if (spells := study.spells).entry is None:
        return {}
    stacked = Stacked.of(spells, np.zeros(len(spells.time), int) if strata is None else strata)
    places = stacked.spells.gaps()
    (before, stratum), (low, high) = stacked.stratum_and_time(places[places[:, 1] % stacked.span > 0].T)
    gaps = pd.DataFrame({"stratum": stratum, "low": np.where((before == stratum) & (low < high), low, 0), "high": high})
    gaps = gaps[leaving_in_a_step(study, 1) * (gaps.high - gaps.low) > _HARMLESS_GAP].reset_index(drop=True)
    return {"gaps": gaps} if len(gaps) else {}


def _baseline(partial: Partial, links: sparse.csr_array | None, influence: np.ndarray | None) -> pd.DataFrame:
    """The table of `CoxModel`. Of very many exit times it keeps an even selection, with each stratum's last."""
    data, (none, once, _) = partial.data, partial.second
    slots = np.arange(len(data.times))
    kept = (slots > 0) & ((slots % -(-len(slots) // _MOST_STORED_TIMES) == 0) | (np.diff(data.stratum, append=-1) != 0))

    def stored(running: np.ndarray) -> np.ndarray:
        return restarted(running, data.stratum)[kept]

    columns = {"stratum": data.stratum[kept], "time": data.times[kept], "hazard": stored(np.cumsum(partial.first[0]))}
    columns["variance"] = columns["independent"] = stored(np.cumsum(none))
    for k, (at_risk, exiting) in enumerate(partial.moments):
        columns[f"drift {k}"] = stored(np.cumsum(none * at_risk - once * exiting))
    covariances = [np.zeros(kept.sum())] * len(data.names)
    if links is not None and influence is not None:
        paths = _hazard_influence(partial, links)
        columns["variance"], covariances = paths.variance()[kept], [paths.covariance(row)[kept] for row in influence]
    return pd.DataFrame(columns | {f"covariance {k}": values for k, values in enumerate(covariances)})


def _hazard_influence(partial: Partial, links: sparse.csr_array) -> RunningInfluence:
    """Of the independent units, on the baseline."""
    data, link = partial.data, links.tocoo()
    entered = np.zeros(len(data.last), int) if data.entered is None else data.entered
    used = (entered < data.last)[link.col]
    cell, amount = link.col[used], link.data[used]
    drift, entered, last = np.cumsum(partial.second[0]), entered[cell], data.last[cell]
    risk, jump = amount * partial.risk[cell], amount * ratio(partial.first[0], partial.ties.exits)[last]
    leaving = data.exited[cell] * (jump + risk * partial.second[1][last]) - risk * drift[last]
    return RunningInfluence(
        unit=np.tile(link.row[used], 2),
        slot=np.append(entered + 1, last),
        a=np.append(risk * drift[entered], leaving),
        b=np.append(risk, -risk),
        drift=drift,
        stratum=data.stratum,
    )
