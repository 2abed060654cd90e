"""The keywords that every estimator takes."""

from typing import Annotated, Any, TypedDict

from jaxdur.api.kinds import DEVICE, PRECISION, Column, Date, Decimal, Delimiter, Encoding, Labels, Text, choice


class Options(TypedDict, total=False):
    event_value: Labels | None
    origin: Column | None
    unit: Annotated[str, choice("days", "weeks", "months", "years")]
    observed_until: Date | None
    date_format: Text | None
    missing: Annotated[str, choice("error", "drop")]
    encoding: Encoding | None
    delimiter: Delimiter | None
    decimal: Decimal | None
    sheet: Text | None
    precision: Annotated[str, PRECISION]
    device: Annotated[str, DEVICE] | None
    client: Any


DEFAULTS = {"unit": "days", "missing": "error", "precision": "float64"}

HELP = {
    "data": "A DataFrame, or the path of a CSV, Parquet, Stata, SAS, SPSS or Excel file, with one row per spell.",
    "time": "Column of durations.",
    "event": (
        "Column that is 1 for an exit and 0 for censoring. With origin it may be left out: every end date is an exit."
    ),
    "weights": "Column of sampling or inverse-probability weights: a row is one person.",
    "counts": "Column of frequencies: a row stands for that many people.",
    "by": "Column or columns: one estimate per group.",
    "where": "Row filter in the syntax of DataFrame.query, such as \"age >= 25 and arm != 'employer'\".",
    "bootstrap": "Number of bootstrap replicates, or in Python a Bootstrap. Without it, errors are analytic.",
    "level": "Confidence level.",
    "entry": "Column of durations at which spells come under observation (delayed entry).",
    "start": "Start of the range whose exits are smoothed. By default zero, or with entry when ten are first at risk.",
    "stop": "End of that range. By default the last duration with ten at risk.",
    "kernel": "epanechnikov, uniform, biweight or triweight.",
    "method": "muller-wang for boundary kernels, or local-linear.",
    "boundary": "Which ends of the range the kernel is corrected at: both, left, right or none.",
    "given": "Continuous covariates to condition on: names (at their quartiles), or with values as in age=30,40.",
    "given_bandwidth": "Bandwidth for each column in given, in its own units. By default a normal reference rule.",
    "time_step": "Spacing of exit times, such as 1 for whole days, or 0 for continuous time. By default detected.",
    "bandwidths": "Candidates to choose from. By default 25, from a sixth of the pilot bandwidth to six times it.",
    "undersmooth": "Factor on the chosen bandwidth. Below 1 it cuts the smoothing bias that intervals ignore.",
    "t0": "The elapsed duration at which the treated cohort is exposed. With several, each has its own cohorts.",
    "cohort_width": "The treated cohort is exposed at t0 or less than this before it. By default exactly at t0.",
    "comparison_width": "Instead of comparison, compare with the cohorts exposed up to this long after each t0.",
    "horizons": "Lengths a of the intervals [t0, t0 + a) for exit probabilities. By default ten.",
    "after": "How long after t0 hazards are reported. By default at t0, and with a single t0 at the horizons too.",
    "bandwidth": "A number; local, global or cv; or none to leave the hazards out.",
    "balance": "Formula of covariates to compare between the cohorts' survivors.",
    "covariates": "Formula of covariates, such as 'log(age) + male + C(region)'.",
    "assigned": "0/1 column of random assignment, the instrument.",
    "treated": "0/1 column of the treatment taken, from the start of the spell.",
    "treated_at": "Column of durations at which treatment starts. Empty means never seen.",
    "treated_until": "Duration at which the treatment stops acting.",
    "censor_at": "Number or column: the duration at which each spell would have been censored, had it lasted.",
    "cuts": "Inner edges of a piecewise constant baseline.",
    "grouped": "Width of the interval in which exits are recorded: with 1, an exit at 3 or 2.5 lies in (2, 3].",
    "mass_points": "Number of mass points of unobserved heterogeneity, or auto to choose it by BIC.",
    "restarts": "Number of starting points for a likelihood with mass points.",
    "exact": "Refit every replicate on the sorted score instead of the binned one. Much slower.",
    "event_value": "The values of the event column that count as an exit. All others are censored.",
    "origin": "Column of dates on which spells begin. With it, time and the other durations may be columns of dates.",
    "unit": "Unit of durations that are counted from dates: days, weeks, months or years.",
    "observed_until": "With origin, the date at which spells with a later or empty end are censored.",
    "date_format": "Spelling of dates, such as %d/%m/%Y. Needed only where it is ambiguous.",
    "missing": "What a missing value in a column that is used leads to: error, or drop the row and record it.",
    "encoding": "Encoding of a text file. By default detected.",
    "delimiter": "Delimiter of a text file. By default detected.",
    "decimal": "Decimal mark of a text file. By default detected.",
    "sheet": "Sheet of an Excel workbook. Needed only if several have the columns.",
    "precision": "float64, or float32 for faster replicates on consumer GPUs. Point estimates are always float64.",
    "client": "A Dask client, to spread the replicates over its workers.",
    "device": "cpu, gpu or tpu. By default JAX's own choice.",
}
