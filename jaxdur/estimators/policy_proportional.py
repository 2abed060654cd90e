"""The parametric comparison for a reform: table 5 of van den Berg, Bozio and Costa Dias (2020)."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from jaxdur.data.formulas import read_design
from jaxdur.data.spells import Spells
from jaxdur.estimators.cohorts import Exposures
from jaxdur.estimators.derived import Report
from jaxdur.estimators.mph import likelihood_part
from jaxdur.estimators.proportional import fit_proportional
from jaxdur.estimators.quantities import Cohort
from jaxdur.estimators.treatments import Treatment


def add_proportional(report: Report, exposures: Exposures, cohorts: list[Cohort], t0: float) -> None:
    """A Weibull model of both cohorts, with an effect on the treated one from t0."""
    study, rows = exposures.study, np.concatenate([cohort.rows for cohort in cohorts])
    time, exited = (np.concatenate([getattr(c.spells, name) for c in cohorts]) for name in ("time", "exited"))
    start, step = np.where(np.arange(len(rows)) < len(cohorts[0].rows), t0, np.inf), None
    if (lattice := exposures.lattice) is not None:
        # Each lattice point stands for the step up to it, and the first for the step from zero.
        step, at_zero = lattice.step, (time[exited] == 0).any()
        first = np.floor(lattice.position(0)) + (not at_zero)
        time = (np.floor(lattice.position(time)) - first + 1) * step
        start = np.where(start < np.inf, (np.ceil(lattice.position(t0)) - first) * step, np.inf)
    args = SimpleNamespace(**vars(study.args) | {"cuts": None, "grouped": step, "mass_points": 1})
    both = replace(study.take(rows), spells=Spells(time, exited), args=args)
    treatment = Treatment("exposure", np.maximum(start, 0), np.full(len(rows), np.inf))
    fitted = fit_proportional(both, read_design(both.table, args.covariates, "covariates"), [treatment], weibull=True)
    part = likelihood_part(fitted, 1)
    part = replace(part, cells=replace(cohorts[0], rows=rows).spread(part.cells))
    report.add_part(replace(fitted.blocks()[0], term="proportional_effect", index={"start": t0}), part)
