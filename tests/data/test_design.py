"""A design with codes against the same one written out."""

import formulaic
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import jaxdur as jd
from jaxdur.core.regression.design import design_sums, linear_index
from jaxdur.data.design.matrix import Matrix, as_array
from jaxdur.data.design.regressors import dependent_columns
from tests.estimators.cox.samples import COLUMNS, claimants


def random_design(rng, rows=40):
    parts, written = [], []
    for width in rng.integers(1, 6, rng.integers(1, 5)):
        if rng.random() < 0.4:
            parts.append(rng.normal(size=(rows, width)))
            written.append(parts[-1])
        else:
            codes, amounts = rng.integers(-1, width, rows), rng.normal(size=rows)
            parts.append(Matrix.coded(codes, amounts, int(width)))
            written.append((codes[:, None] == np.arange(width)) * amounts[:, None])
    return Matrix.beside(*parts), np.hstack(written)


@given(st.integers(0, 9999))
def test_the_algebra_on_the_host(seed):
    rng = np.random.default_rng(seed)
    matrix, x = random_design(rng)
    rows, width = x.shape
    b, w, group = rng.normal(size=(width, 3)), rng.normal(size=rows), rng.integers(0, 4, rows)
    table, columns, member = rng.normal(size=(4, 2, width)), rng.permutation(width)[:4], 1.0 * (group == np.c_[:4])
    pairs = [
        (matrix.expanded(), x),
        (matrix @ b, x @ b),
        (matrix.indices(b.T), b.T @ x.T),
        (w @ matrix, w @ x),
        (member @ matrix, member @ x),
        (matrix.gram(w), x.T * w @ x),
        (matrix.gram(w**2), x.T * w**2 @ x),
        (matrix.quadratic(b @ b.T), ((x @ b) ** 2).sum(axis=1)),
        (matrix.row_products(table, group), np.einsum("ij,ikj->ik", x, table[group])),
        (matrix.totals(group, w, 4), member * w @ x),
        (as_array(matrix.combined(sparse.csr_array(member))), member @ x),
        (matrix[group].select(columns).expanded(), x[group][:, columns]),
        (matrix.largest(), np.abs(x).max(axis=0)),
        (matrix[group].differs(matrix[group[::-1]]), (x[group] != x[group[::-1]]).any(axis=1)),
    ]
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_products_on_a_device(seed, x64):
    rng = np.random.default_rng(seed)
    matrix, x = random_design(rng)
    b, w = rng.normal(size=(2, x.shape[1], 8)), rng.normal(size=(len(x), 8))
    assert_allclose(linear_index(matrix, jnp.asarray(b)), x @ b, atol=1e-12)
    assert_allclose(design_sums(matrix, jnp.asarray(w)), x.T @ w, atol=1e-12)


@given(st.integers(0, 9999), st.sampled_from([6, 150]))
def test_a_column_is_dependent_if_it_adds_nothing_to_the_rank_of_those_before_it(seed, width):
    rng = np.random.default_rng(seed)
    x, order = rng.normal(size=(400, width)), rng.permutation(width)
    made = rng.choice(np.arange(2, width), 2, replace=False)
    for place in np.sort(made):
        x[:, order[place]] = x[:, order[:place]] @ rng.normal(size=place)
    found = dependent_columns(x.T @ x, (x**2).sum(axis=0), order)
    assert set(found) == set(order[made])
    assert_allclose(x @ np.column_stack(list(found.values())), 0, atol=1e-8)


@pytest.mark.parametrize(
    "formula", ["x + C(town)", "kind * C(town)", "x:C(town)", "x * kind + w:C(town)", "kind:C(region)", "kind / x"]
)
def test_the_columns_are_formulaics(formula):
    data = claimants(n=1500)
    columns = formulaic.model_matrix(formula, data).drop(columns="Intercept")
    plain = columns.set_axis([f"c{k}" for k in range(columns.shape[1])], axis=1)
    expected = jd.cox(data.join(plain), **COLUMNS, covariates=" + ".join(plain)).tidy()
    found = jd.cox(data, **COLUMNS, covariates=formula).tidy()
    assert found.term.tolist() == columns.columns.tolist()
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], atol=1e-7)
