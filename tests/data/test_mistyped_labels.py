"""A label that no row has is unequal to all, so a comparison with one gives a warning."""

import re
import warnings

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


@pytest.mark.parametrize("formula", ["x + I(region == 'suoth')", "C(region == 'suoth')", "x + x:I(region == 'suoth')"])
def test_a_term_that_a_typo_makes_constant_is_refused_for_the_typo(data, formula):
    with pytest.raises(jd.DataError, match=re.escape(TYPO)):
        jd.cox(data, **COLUMNS, covariates=formula)


def test_a_bound_or_a_number_need_not_occur(data):
    [warning] = jd.cox(data, **COLUMNS, covariates="x", where="region > 'o' and x != -9").diagnostics["warnings"]
    assert "taken as north < south < west" in warning


@pytest.mark.parametrize("estimator", [jd.cox, jd.mph])
def test_a_profile_warns_of_a_compared_label_that_the_data_lacked(data, tmp_path, estimator):
    estimator(data, **COLUMNS, covariates="I(region == 'south')").save(tmp_path / "fit.jaxdur")
    fit = jd.load(tmp_path / "fit.jaxdur")
    with pytest.warns(jd.EstimationWarning, match="has 'nroth', which no row in the fit had. Did you mean 'north'"):
        fit.predict({"region": ["nroth", "south"]}, at=[1])
    with warnings.catch_warnings(action="error"):
        fit.predict({"region": ["south", "west"]}, at=[1])


def test_a_result_does_not_keep_the_identifiers_that_a_formula_compares(data):
    named = data.assign(name=[f"person {k}" for k in data.index])
    fit = jd.cox(named, **COLUMNS, covariates="x + I(name in ['person 1', 'person 2'])")
    assert "person 3" not in str(fit.diagnostics["models"][0]["reading"])


def test_a_profile_warns_of_a_code_beyond_those_of_a_labelled_dummy(data, tmp_path):
    data.assign(sex=data.index % 2).to_stata(path := tmp_path / "spells.dta", value_labels={"sex": {0: "F", 1: "M"}})
    fit = jd.cox(path, **COLUMNS, covariates="sex")
    with pytest.warns(jd.EstimationWarning, match="has 2, but only 0 and 1 have labels"):
        fit.predict({"sex": [2]}, at=[1])
    with warnings.catch_warnings(action="error"):
        fit.predict({"sex": [0, 0.5, 1]}, at=[1])


@pytest.mark.parametrize(("labels", "warns"), [({1: "n", 2: "s", 3: "w"}, True), ({1: "unknown"}, False)])
def test_a_code_that_no_row_has_warns_if_all_codes_have_labels(data, tmp_path, labels, warns):
    data.assign(town=1 + data.index % 3).to_stata(path := tmp_path / "spells.dta", value_labels={"town": labels})
    message = said(jd.cox(path, **COLUMNS, covariates="x", where="town not in [3, 7]"))
    assert ("with 7, which no row has" in message) == warns and "with 3" not in message
