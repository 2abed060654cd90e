"""Robust and bootstrap errors of coefficients that rest on few people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.problem import People
from jaxdur.estimators.common.regression import leverage

COLUMNS = {"time": "time", "event": "event"}
ARMS = {"assigned": "arm", "treated": "arm"}


def register(rare, label="rare", n=2000):
    rng, few = np.random.default_rng(1), np.arange(n) < rare
    return pd.DataFrame(
        {
            "time": rng.exponential(size=n),
            "event": 1,
            "x": rng.normal(size=n),
            "region": np.where(few, label, rng.choice(["b", "c"], n)),
            "few": few,
            "office": rng.integers(0, 100, n),
            "weight": rng.integers(1, 4, n),
            "arm": rng.integers(0, 2, n),
        }
    )


def said(fit):
    return " ".join(each for each in fit.diagnostics["warnings"] if "rest on few" in each)


@pytest.mark.parametrize("rare", [3, 150])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (jd.cox, {"weights": "weight"}),
        (jd.cox, {"cluster": "office"}),
        (jd.cox, {"bootstrap": jd.Bootstrap(20, scheme="bayesian")}),
        (jd.mph, {"weights": "weight", "cluster": "office"}),
        (jd.iv_rank, ARMS),
        (jd.two_stage_rank, ARMS),
    ],
)
def test_a_rare_category_is_named(estimator, options, rare):
    warning = said(estimator(register(rare), **COLUMNS, covariates="x + C(region)", **options))
    assert ("[T.rare]" in warning) == bool(warning) == (rare == 3)
    assert "[T.c]" not in warning and "'x'" not in warning


def test_the_information_needs_no_warning():
    assert not said(jd.cox(register(3), **COLUMNS, covariates="C(region)"))


def test_a_rare_reference_spoils_every_category_until_another_is_taken():
    data, options = register(3, "a"), COLUMNS | {"weights": "weight"}
    warning = said(jd.cox(data, covariates="C(region)", **options))
    assert "[T.b]" in warning and "[T.c]" in warning
    warning = said(jd.cox(data.replace({"region": {"a": "z"}}), covariates="C(region)", **options))
    assert "[T.z]" in warning and "[T.c]" not in warning


def test_interactions_and_treatments_are_judged_too():
    data = register(4).assign(slope=lambda own: own.x * own.few, began=lambda own: (own.time / 2).where(own.few))
    assert "'slope'" in said(jd.cox(data, **COLUMNS, covariates="x + slope", weights="weight"))
    assert "'began'" in said(jd.cox(data, **COLUMNS, treated_at="began", weights="weight"))


def test_counts_are_people_and_split_rows_are_not():
    data = register(3).assign(people=50, person=np.arange(2000), entry=0.0)
    options = COLUMNS | {"covariates": "C(region)", "weights": "weight"}
    assert not said(jd.cox(data, counts="people", **options))
    pieces = pd.concat(
        data.assign(entry=data.time * k / 20, time=data.time * (k + 1) / 20, event=int(k == 19)) for k in range(20)
    )
    assert said(jd.cox(pieces, id="person", entry="entry", **options)) == said(jd.cox(data, **options)) != ""


@given(seed=st.integers(0, 1000), units=st.sampled_from(["rows", "clusters", "persons"]))
def test_effective_units_against_one_person_at_a_time(seed, units):
    rng, n = np.random.default_rng(seed), 40
    values, information, unit = rng.normal(5, 2, (n, 3)), rng.exponential(size=n), rng.integers(0, 12, n)
    weight, count = rng.uniform(1, 3, n), rng.integers(1, 4, 12)[unit]
    people = People(weight, count, None if units == "rows" else unit, copies=count if units == "persons" else None)

    row, copy = np.array([(i, k) for i in range(n) for k in range(count[i])]).T
    design = np.column_stack([np.ones(n), values])[row]
    inverse = np.linalg.inv(design.T * (weight * information)[row] @ design)
    parts = pd.DataFrame((design @ inverse)[:, 1:] ** 2 * (weight**2 * information)[row, None])
    shares = parts.groupby({"rows": [row, copy], "clusters": unit[row], "persons": [unit[row], copy]}[units]).sum()
    expected = 1 / ((shares / shares.sum()) ** 2).sum()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(leverage, "_BLOCK", 21)
        assert_allclose(leverage.effective_units(Matrix.of(values), information, people), expected)
