"""A label that no row has is unequal to all, so a comparison with one gives a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.estimators.cox.samples import COLUMNS, said

TYPO = "compares column 'region' with 'suoth', which no row has. Did you mean 'south'?"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    region = rng.choice(["north", "south", "west"], 300)
    return pd.DataFrame({"time": rng.exponential(size=300), "event": 1, "x": rng.normal(size=300), "region": region})


@pytest.mark.parametrize("kind", ["text", "categorical", "csv", "value labels"])
@pytest.mark.parametrize(
    "where",
    ["region != '{}'", "'{}' != `region`", "region in ['north', '{}']", "~region.isin(['{}']) and x < 2"],
)
def test_a_filter_warns_of_a_label_that_no_row_has(data, tmp_path, kind, where):
    source = data.astype({"region": "category"}) if kind in ("categorical", "value labels") else data
    if kind == "csv":
        data.to_csv(source := tmp_path / "spells.csv", index=False)
    elif kind == "value labels":
        source.to_stata(source := tmp_path / "spells.dta", write_index=False)
    assert f"where {TYPO}" in said(jd.cox(source, **COLUMNS, covariates="x", where=where.format("suoth")))
    assert not said(jd.cox(source, **COLUMNS, covariates="x", where=where.format("south")))


def test_a_formula_warns_only_if_no_row_of_the_whole_source_has_the_label(data):
    formula = "I(region in ['north', '{}'])"
    assert f"covariates {TYPO}" in said(jd.cox(data, **COLUMNS, covariates=formula.format("suoth")))
    assert not said(jd.cox(data, **COLUMNS, covariates=formula.format("south"), where="region != 'south'"))


def test_a_declared_category_and_a_bound_need_not_occur(data):
    declared = data.assign(region=pd.Categorical(data.region, ["east", "north", "south", "west"]))
    assert not said(jd.cox(declared, **COLUMNS, covariates="x", where="region != 'east'"))
    assert not said(jd.cox(data, **COLUMNS, covariates="x", where="region > 'o' and x != -9"))


def test_a_profile_warns_of_another_spelling_of_a_compared_label(data):
    fit = jd.cox(data, **COLUMNS, covariates="I(region == 'south')")
    with pytest.warns(jd.EstimationWarning, match="has 'South', but covariates compares it with 'south'"):
        fit.predict({"region": ["South", "north"]}, at=[1])
    assert len(fit.predict({"region": ["south", "north"]}, at=[1]))
