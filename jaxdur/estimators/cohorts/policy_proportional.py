"""The parametric comparison for a reform: table 5 of van den Berg, Bozio and Costa Dias (2020)."""

from dataclasses import replace

import numpy as np

from jaxdur.data.spells import Spells
from jaxdur.estimators.cohorts.derived import Quantity
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures
from jaxdur.estimators.common.analysis import Block
from jaxdur.estimators.common.timing.treatments import Treatment
from jaxdur.estimators.proportional.compute import fit_proportional, frailty_test, likelihood_part
from jaxdur.estimators.proportional.prepare import Specification
from jaxdur.estimators.proportional.report import NOTABLE_MISFIT, report_coefficients


def proportional_effect(
    exposures: Exposures, cohorts: list[Cohort], t0: float, covariates: str | None
) -> tuple[Block, Quantity]:
    """A Weibull model of both cohorts, with an effect on the treated one from t0."""
    study, rows = exposures.study, np.concatenate([cohort.rows for cohort in cohorts])
    time, exited = (np.concatenate([getattr(c.spells, name) for c in cohorts]) for name in ("time", "exited"))
    entries = [c.spells.entry for c in cohorts if c.spells.entry is not None]
    entry = np.concatenate(entries) if entries else None
    start, step = np.where(np.arange(len(rows)) < len(cohorts[0].rows), t0, np.inf), None
    if (lattice := exposures.lattice) is not None:
        # Each lattice point stands for the step up to it, and the first for the step from zero.
        step, at_zero = lattice.step, (time[exited] == 0).any()
        first = np.floor(lattice.position(0)) + (not at_zero)
        position = lattice.position(time)
        time = (np.where(exited, np.ceil(position), np.floor(position)) - first + 1) * step
        entry = (
            None
            if entry is None
            else study.clock.settle(np.maximum(np.floor(lattice.position(entry)) - first + 1, 0) * step * (entry > 0))
        )
        start = np.where(start < np.inf, (np.ceil(lattice.position(t0)) - first) * step, np.inf)
    both = replace(study.take(rows), spells=Spells(study.clock.settle(time), exited, entry))
    treatment = Treatment("exposure", study.clock.settle(np.maximum(start, 0)), np.full(len(rows), np.inf))
    design = both.design(covariates, "covariates")
    fitted = fit_proportional(both, Specification(design=design, treatments=[treatment], grouped=step, weibull=True))
    if abs(z := frailty_test(fitted)[0].statistic) > NOTABLE_MISFIT:
        study.warn(
            f"The Weibull model of proportional_effect does not fit (z = {z:.1f}), as when spells differ in frailty, "
            "so that term is biased. Add covariates, or read hazard_ratio, which needs no such model."
        )
    part = likelihood_part(fitted, 1)
    part = replace(part, cells=replace(cohorts[0], rows=rows).spread(part.cells))
    block = replace(report_coefficients(fitted).blocks[0], term="proportional_effect", index={"start": t0})
    return block, Quantity(part, block.estimate, fitted.slopes._replace(cells=part.cells, outputs=1))
