"""The numbers at risk that go under a survival curve."""

import numpy as np
import pandas as pd

from jaxdur.engine.problem import distinct_rows
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.results.figures import round_times

_MOST_SPELLS = 0.95
_SAMPLED = 20_000


def round_durations(study: Study[Settings]) -> tuple[list[float], list[float]]:
    """Over all spells, for a plot's axis; and over all but the longest, for print."""
    time = study.spells.time
    most = np.quantile(time[:: max(len(time) // _SAMPLED, 1)], _MOST_SPELLS, method="higher")
    return round_times(0, time.max()).tolist(), round_times(0, most).tolist()


def at_risk_table(study: Study[Settings], at: np.ndarray) -> pd.DataFrame:
    """People, whatever their weights: at risk at each time, and with an exit or censored up to and including it."""
    spells, count = study.spells, study.people.count
    code, example = distinct_rows([spells.time], len(count))
    times, last = (
        spells.time[example],
        spells.censored,
    )
    ended, exits, censored = (
        np.append(0, np.cumsum(np.bincount(code, count * kind))) for kind in (1, spells.exited, last)
    )
    at_risk, through = ended[-1] - ended[np.searchsorted(times, at)], np.searchsorted(times, at, "right")
    if spells.entry is not None:
        order = np.argsort(entry := spells.at_risk_after)
        entered = np.append(0, np.cumsum(count[order]))
        at_risk -= entered[-1] - entered[np.searchsorted(entry[order], at)]
    columns = {"at_risk": at_risk, "exits": exits[through], "censored": censored[through]}
    return pd.DataFrame({"time": at} | {name: values.astype(np.int64) for name, values in columns.items()})
