"""The maximum of the partial likelihood, and its covariance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jaxdur.core.regression.maximise import Status
from jaxdur.engine.influence.sums import unit_links
from jaxdur.estimators.common.regression.newton import Curvature, newton
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.cox.likelihood import Partial, Ties, by_columns
from jaxdur.estimators.cox.prepare import CoxData
from jaxdur.estimators.cox.residuals import Residuals
from jaxdur.estimators.cox.settings import Cox


@dataclass(frozen=True, kw_only=True)
class CoxFit:
    """Of the standardised coefficients. If errors are robust, `links` [units, cells] sum the `residuals`."""

    partial: Partial
    curvature: Curvature
    covariance: np.ndarray
    links: sparse.csr_array | None
    residuals: Residuals | None
    null_value: float
    status: Status
    infinite: np.ndarray  # which of the reported coefficients are


def fit_cox(study: Study[Cox], data: CoxData) -> CoxFit:
    ties, zero = Ties.of(data, study.args.ties == "efron"), np.zeros(len(data.names))
    # With many distinct times and many columns, the information costs far more than the gradient.
    dear = len(data.times) * len(zero) > 20 * len(data.last)
    found = newton(lambda parameters: Partial(data, ties, parameters), zero, data.regressors.reach, dear=dear)
    partial, curvature, terms = found.point, found.curvature, data.regressors.terms
    status = Status.INFINITE if found.status is Status.MAXIMUM and len(curvature.held) else found.status
    infinite = terms.moved(curvature.flat)
    if status is Status.FAILED:
        study.warn("The partial likelihood did not converge, so the estimates may be wrong. Try a simpler model.")
    elif status is Status.INFINITE:
        culprits = terms.culprits(found.drift if found.drift.any() else curvature.flat.sum(axis=1))
        effects = data.names[: len(data.treatments)]
        named, others = culprits.named, [each for each in culprits.columns if each.name not in effects]
        cure = replace(culprits, columns=others).cure
        if columns := ", ".join(repr(each.column) for each, own in zip(data.treatments, infinite, strict=False) if own):
            sign = f"The data show only the sign of that effect. Check {columns}, and that all exits were recorded."
            cure = f"{sign} {cure}".strip()
        study.warn(
            f"The coefficient of {named} runs to infinity, because none of those spells exit, or all do before or "
            f"after the others. Infinite coefficients get no error, and the others are right. {cure}"
        )
    covariance, links, residuals = curvature.inverse, None, None
    if study.robust:
        links = unit_links(study.people, [data.cells])[0] * data.scale
        residuals = Residuals(partial, 1.0, links)
        meat = by_columns(lambda columns: _products(residuals, columns, len(zero)), len(zero), residuals.height)
        # Along a nearly flat direction the inverse magnifies rounding, which cancels in predictions only if symmetric.
        covariance = curvature.inverse @ meat @ curvature.inverse
        covariance = (covariance + covariance.T) / 2
    return CoxFit(
        partial=partial,
        curvature=curvature,
        covariance=covariance,
        links=links,
        residuals=residuals,
        null_value=Partial(data, ties, zero).value,
        status=status,
        infinite=infinite,
    )


def _products(residuals: Residuals, columns: slice, width: int) -> np.ndarray:
    some = residuals.times(columns)
    return some.T @ some if some.shape[1] == width else residuals.transposed(some)
