"""Every formula gives the same results whether its categories are held as codes or written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxdur as jd
from jaxdur.data.design import formulas
from tests.estimators.cox.samples import COLUMNS, claimants, in_periods

FORMULA = "x + kind + x:kind + C(town)"
ROWS = {"id": "person", "entry": "entry"}
MODEL = {"covariates": FORMULA, "treated_at": "start"}
STARTS = MODEL | {"starts": [1, 2], "horizon": 3}
CALLS = [
    ("cox", MODEL | {"stratify": "region", "weights": "w"}),
    ("cox", MODEL | ROWS | {"cluster": "office", "by": "took"}),
    ("mph", MODEL | {"cuts": [6], "grouped": 1, "cluster": "office"}),
    ("mph", MODEL | {"frailty": "gamma", "baseline": "weibull"}),
    ("mph", MODEL | ROWS | {"frailty": "gamma", "grouped": 1}),
    ("kaplan_meier", {"propensity": f"took ~ {FORMULA}", "at": [5, 20], "weights": "w"}),
    ("dynamic_ipw", STARTS | {"censoring": "kind + x", "support": "minmax"}),
    ("dynamic_ipw", STARTS | ROWS | {"pooled": True}),
    ("dynamic_ipw", STARTS | {"period": 4, "censoring": "kind", "versus": 3, "cluster": "office"}),
    ("dynamic_ipw", STARTS | ROWS | {"period": 4, "pooled": True}),
    ("two_stage_rank", {"covariates": FORMULA, "assigned": "took", "treated": "took", "recensor": False}),
]


@pytest.mark.parametrize(("name", "arguments"), CALLS, ids=str)
def test_codes_and_dummies_agree(name, arguments, monkeypatch):
    data, rng = claimants(n=3000, towns=4), np.random.default_rng(1)
    data["time"] = np.ceil(data.time * rng.lognormal(0, 0.8, len(data)))
    start = rng.geometric(0.08, len(data))
    data = data.assign(start=np.where(start < data.time, start, np.nan), took=1 * (rng.random(len(data)) < 0.4))
    if "id" in arguments:
        data = in_periods(data, 8).assign(kind=lambda d: d.kind.mask((d.period > 0) & (d.w > 1.7), "old"))
    results = []
    for most in (0, 99):
        monkeypatch.setattr(formulas, "MOST_WRITTEN_OUT", most)
        results.append([getattr(jd, name)(data, **COLUMNS, **arguments, bootstrap=count) for count in (0, 8)])
    (coded, coded_drawn), (written, written_drawn) = results
    assert_frame_equal(coded.tidy(), written.tidy(), rtol=1e-4, atol=1e-7)
    assert coded.diagnostics["warnings"] == written.diagnostics["warnings"]
    errors = written.tidy().std_error.to_numpy() + 1e-9
    assert np.isfinite(coded_drawn.replicates).all()
    assert_allclose(coded_drawn.replicates / errors, written_drawn.replicates / errors, atol=0.1)
