"""A fitted Cox model as rows, warnings, and the model that predictions need."""

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.core.regression.maximise import Status
from jaxdur.data.design.columns import NOTICEABLE
from jaxdur.data.design.regressors import RELATION_TOLERANCE
from jaxdur.engine.covering import Sums
from jaxdur.engine.design import FEW_CLUSTERS
from jaxdur.engine.influence.slopes import AtCells, Influence, Slopes
from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import Block, Fit
from jaxdur.estimators.common.hypotheses import test_table
from jaxdur.estimators.common.regression.cautions import (
    HARMLESS_BIAS,
    HARMLESS_LOSS,
    keep_strata_whole,
    report_left_out,
    units_in_strata,
    warn_of_many_fixed_effects,
)
from jaxdur.estimators.common.regression.leverage import warn_of_thin_support
from jaxdur.estimators.common.regression.reading import reading_of
from jaxdur.estimators.common.risk_sets import Stacked, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.rounding import grouped_model, leaving_in_a_step
from jaxdur.estimators.cox.baseline import baseline_of
from jaxdur.estimators.cox.compute import CoxFit
from jaxdur.estimators.cox.likelihood import Partial
from jaxdur.estimators.cox.programs import cox_part
from jaxdur.estimators.cox.proportionality import proportionality_tests
from jaxdur.estimators.cox.residuals import Residuals
from jaxdur.estimators.cox.settings import Cox
from jaxdur.results.prediction.cox_model import CoxModel
from jaxdur.results.prediction.profiles import Relation

_HARMLESS_GAP = 0.005  # the share that leaves in it at the average rate


def report_cox(study: Study[Cox], fit: CoxFit) -> Fit:
    partial, data, basis = fit.partial, fit.partial.data, fit.partial.data.regressors.basis
    estimate, covariance = basis @ partial.parameters, basis @ fit.covariance @ basis.T
    estimate = np.where(fit.infinite, np.copysign(np.inf, estimate), estimate)
    errors = np.where(fit.infinite, np.nan, np.sqrt(np.maximum(np.diag(covariance), 0)))
    blocks = [Block(name, estimate[k : k + 1], errors[k : k + 1]) for k, name in enumerate(data.names)]
    converged = fit.status is Status.MAXIMUM
    facts = {"log_likelihood": partial.value, "null_log_likelihood": fit.null_value, "converged": converged}
    facts |= {"recurrent": True} if study.recurrent else {}
    tests = [] if fit.status is Status.FAILED else proportionality_tests(study, fit)
    thin = warn_of_thin_support(
        study,
        data.of_rows,
        data.treatments,
        uncertainty=lambda: _uncertainty(partial),
        infinite={data.names[k] for k in np.flatnonzero(fit.infinite)},
    )
    warn_of_many_fixed_effects(study, data.regressors.design, blocks)
    strata = study.strata(study.args.stratify)
    if fit.status is not Status.FAILED:
        _warn_of_ties(study, partial, estimate, errors)
    if strata is not None and not study.analytic and partial.ties.gone.any():
        _warn_of_shifted_replicates(study, partial, strata, np.abs(ratio(estimate, np.nan_to_num(errors))).max())
    tables = {"tests": test_table(tests)} | report_left_out(study, data.regressors.left_out, "covariates")
    # Clusters may reach across groups, whose estimates then covary.
    shared = study.robust and study.clustered and study.analytic and bool(study.label)
    return Fit(
        blocks=blocks,
        sample=Sample(study.people, [] if study.analytic else [cox_part(study, fit)]),
        facts=facts,
        tables=tables | _gaps(study, strata),
        influence=_influence(study, fit) if shared else covariance,
        model=vars(_model(study, fit, strata, thin)),
    )


def _uncertainty(partial: Partial) -> np.ndarray:
    """Of each row. It vanishes if the row is censored and bears no risk, or exits and bears all of its risk set's."""
    own_share = np.minimum(partial.first[0] @ partial.exit_risks, 1)
    of_cells = np.maximum(partial.expected(1.0) + partial.data.exited - 2 * own_share, 0)
    return np.append(of_cells, 0)[partial.data.cells.index].sum(axis=1)


def _influence(study: Study[Cox], fit: CoxFit) -> Influence:
    data = fit.partial.data
    solved = fit.curvature.inverse @ data.regressors.basis.T * data.scale

    def select(outputs: np.ndarray) -> AtCells:
        return Residuals(fit.partial, 1.0, sparse.eye_array(data.cells.size, format="csr")).at_units(solved[:, outputs])

    return Influence(study.people, [Slopes(data.cells, len(solved), select)])


def _model(study: Study[Cox], fit: CoxFit, strata: np.ndarray | None, thin: bool) -> CoxModel:
    found, (labels, last_times) = fit.partial.data.regressors, _strata(study, strata)
    return CoxModel(
        levels=found.whole.levels,
        columns=found.kept,
        relations=[vars(each) for each in _relations(fit)],
        reading=reading_of(study),
        thin=thin and study.robust,
        last_time=last_times,
        parameters=fit.partial.parameters,
        covariance=fit.covariance,
        places=found.values.positions,
        basis=found.basis,
        strata=labels,
        thin_strata=_thin_strata(study, strata),
        **baseline_of(fit, len(labels))._asdict(),
    )


def _thin_strata(study: Study[Cox], strata: np.ndarray | None) -> list[int]:
    """Those in few clusters. A stratum within one cluster has plain errors, which need no more."""
    if strata is None or study.people.shared_cluster is None:
        return []
    clusters = units_in_strata(study, strata)
    return np.unique(strata[(clusters > 1) & (clusters < FEW_CLUSTERS)]).tolist()


def _relations(fit: CoxFit) -> list[Relation]:
    """Profiles must keep to the values that these have among the exits of each block of their stratum."""
    data, relations = fit.partial.data, []
    if data.regressors.relation.any():
        relations.append(_relation(fit.partial, data.regressors.relation, False))
    if fit.infinite.any():
        found, moves = data.regressors, fit.curvature.flat.T * data.regressors.reach
        moves /= np.abs(moves).max(axis=1, keepdims=True)
        # With unrelated weights, a profile cannot move along several flat directions in ways that cancel.
        mixed = np.random.default_rng(0).uniform(1, 2, len(moves)) @ (moves * (np.abs(moves) > NOTICEABLE**2))
        weights = np.zeros(len(found.relation))
        weights[found.kept] = found.basis @ (mixed / found.reach)
        relations.append(_relation(fit.partial, weights, True))
    return relations


def _relation(partial: Partial, weights: np.ndarray, infinite: bool) -> Relation:
    """Where nobody with the usual value is at risk, only an infinite coefficient would tie the baseline to it."""
    data, exits = partial.data, partial.ties.exit_cells
    values, block = data.regressors.whole.values @ weights, data.covering.block
    usual = pd.Series(values[exits]).groupby(block[data.last[exits]]).quantile(0.5, "lower").reindex(block).to_numpy()
    if infinite:
        alike = np.abs(values - usual[data.last]) <= RELATION_TOLERANCE
        usual = np.where(Sums(data.covering).over_rows(data.people * alike) > 0, usual, np.inf)
    known = pd.DataFrame({"stratum": data.stratum, "low": data.times, "high": data.times, "value": usual})
    return Relation.of(weights, known[partial.ties.tied > 0], infinite)


def _warn_of_ties(study: Study[Cox], partial: Partial, estimate: np.ndarray, errors: np.ndarray) -> None:
    """Both rules for ties shrink the coefficients of durations that were recorded in intervals.

    With z an exit's integrated hazard over its own interval, the loss is about z / 2 by Breslow's rule, and z² / 12 by
    Efron's.
    """
    data, efron = partial.data, study.args.ties == "efron"
    tied = partial.ties.tied
    z = (partial.first[0] * ratio(tied - 1, tied) @ partial.exit_risks)[data.exited]
    lost = np.average(np.minimum(z**2 / 12 if efron else z / 2, 0.5), weights=data.weights[data.exited])
    if lost > HARMLESS_LOSS and (lost * np.abs(estimate) > HARMLESS_BIAS * errors).any():
        cure = f"Use {grouped_model(study)} and a cut at each step" + ("." if efron else ", or ties='efron'.")
        study.warn(
            f"Exits are heavily tied. If they were recorded in intervals, ties={study.args.ties!r} pulls the "
            f"coefficients towards zero, by roughly {lost:.0%}, so their intervals may miss the truth. {cure}"
        )


def _warn_of_shifted_replicates(study: Study[Cox], partial: Partial, strata: np.ndarray, largest_z: float) -> None:
    """Efron's rule is not linear in the weights, which shows in small risk sets.

    In simulations, the replicates exceed a coefficient by a quarter of the tied exits' mean share of their risk sets.
    """
    data, exits = partial.data, study.people.count * study.spells.exited
    tied = partial.ties.tied
    shares = ratio(tied * (tied > 1), Sums(data.covering).over_rows(data.people))
    split = np.average(units_in_strata(study, strata) > 1, weights=exits)
    if (shift := split * shares.sum() / tied.sum() / 4) * largest_z > HARMLESS_BIAS:
        study.warn(
            f"Exits are tied in small strata, whose spells the bootstrap draws one by one. That moves the replicates "
            f"and their intervals away from zero, by roughly {shift:.1%}. {keep_strata_whole(study)}"
        )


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
