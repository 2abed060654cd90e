"""Tests and ratios for the rows of a result that are coefficients, effects or differences."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxdur.results.metadata import Metadata

REGRESSIONS = ("cox", "mph", "two_stage_rank", "iv_rank")
_NOT_COEFFICIENTS = r"baseline(\(|_log_scale$|_shape$)|mass_(point|share)\[|frailty_variance$"
_RATIOS = r"(placebo_)?(hazard|exit)_ratio$"
_NULL_IS_ZERO = r"(.*_)?(effect|difference)(_before)?$|selection_bias$"
_SMOOTHED = r"(placebo_)?hazard_|rd_effect$|cohort_difference$"


def is_ratio(table: pd.DataFrame, metadata: Metadata) -> pd.Series:
    """In a regression, a covariate may have any name."""
    if metadata["estimator"] in REGRESSIONS:
        return (table["term"] == "hazard_ratio") & bool(metadata["arguments"].get("hazard_ratio"))
    return table["term"].str.match(_RATIOS)


def is_coefficient(table: pd.DataFrame, metadata: Metadata) -> pd.Series:
    if metadata["estimator"] in REGRESSIONS:
        return ~table["term"].str.match(_NOT_COEFFICIENTS) & ~is_ratio(table, metadata)
    return (table["term"] == "proportional_effect") & (metadata["estimator"] == "policy_discontinuity")


def is_bias_corrected(bandwidth: object, hazard_interval: str | None) -> bool:
    """Unless stated, a hazard's interval is corrected where a rule chooses its bandwidth."""
    return isinstance(bandwidth, str) if hazard_interval is None else hazard_interval == "bias-corrected"


def tests(table: pd.DataFrame, metadata: Metadata) -> pd.DataFrame:
    """Wald's, of no effect; for a ratio, on its log. A smoothed estimate that is not its interval's centre has none."""
    name, arguments, terms = metadata["estimator"], metadata["arguments"], table["term"]
    if "std_error" not in table:
        return pd.DataFrame({"z": np.nan, "p_value": np.nan}, table.index)
    estimate, error = table["estimate"], table["std_error"].where(table["std_error"].between(0, np.inf, "neither"))
    tested = is_coefficient(table, metadata) | (name in ("bootstrap", "influence"))
    tested |= terms.str.match(_NULL_IS_ZERO) & (name not in REGRESSIONS)
    logs = np.log(estimate.where(estimate > 0)) * estimate
    z = (logs / error).where(is_ratio(table, metadata), (estimate / error).where(tested))
    # The first release had plain intervals only, and no such argument.
    if is_bias_corrected(arguments.get("bandwidth"), arguments.get("hazard_interval", "plain")):
        z = z.mask(terms.str.match(_SMOOTHED))
    return pd.DataFrame({"z": z, "p_value": 2 * ndtr(-z.abs())})


def ratio_name(metadata: Metadata) -> str | None:
    """With a baseline, iv_rank stretches a transformed time, and not the duration itself."""
    if metadata["estimator"] == "iv_rank":
        return None if metadata["arguments"].get("cuts") else "time_ratio"
    return "hazard_ratio"


def ratios(table: pd.DataFrame, metadata: Metadata) -> pd.DataFrame:
    name = ratio_name(metadata)
    logs = table.reindex(columns=["estimate", "conf_low", "conf_high"]).where(
        is_coefficient(table, metadata) & bool(name)
    )
    if metadata["estimator"] == "iv_rank":
        logs = -logs[["estimate", "conf_high", "conf_low"]]
    with np.errstate(over="ignore"):
        return np.exp(logs).set_axis([name or "time_ratio", "ratio_low", "ratio_high"], axis=1)
