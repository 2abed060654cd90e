import numpy as np
import pandas as pd

COLUMNS = {"time": "time", "event": "event"}
VALUES = ["estimate", "std_error"]


def claimants(seed=0, n=400, towns=12):
    """In weeks. `town` has enough categories to be held as codes, and `kind` few enough to be written out."""
    rng = np.random.default_rng(seed)
    x, kind, town = rng.normal(size=n), rng.integers(0, 3, n), rng.permutation(n) % towns
    exits, limit = rng.exponential(15 * np.exp(-0.6 * x - 0.3 * kind + 0.03 * town)), rng.uniform(8, 50, n)
    columns = {"time": np.ceil(np.minimum(exits, limit)), "event": 1 * (exits <= limit), "entry": 0.0, "x": x}
    categories = {"kind": np.array(["new", "old", "young"])[kind], "town": town, "region": rng.integers(0, 3, n)}
    return pd.DataFrame(
        columns | categories | {"w": rng.uniform(0.5, 2, n), "office": np.arange(n) % 30, "person": np.arange(n)}
    )


def in_periods(data, length=4):
    """As start–stop rows."""
    rows = data.loc[data.index.repeat(np.ceil(data.time / length))]
    period = rows.groupby("person").cumcount().to_numpy()
    end = np.minimum(rows.time, (period + 1) * length)
    rows = rows.assign(period=period, entry=period * length, event=rows.event * (end == rows.time), time=end)
    return rows.reset_index(drop=True)


def cumulative(fit, profiles, at):
    return fit.predict(profiles, at).query("term == 'cumulative_hazard'")[VALUES].to_numpy()


def said(fit):
    return " ".join([*fit.diagnostics["warnings"], *fit.diagnostics.get("notes", [])])
