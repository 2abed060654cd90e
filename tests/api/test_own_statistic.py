"""A user's own statistic is computed as it stands now, and each value keeps its name."""

from collections import OrderedDict, namedtuple
from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd

X = np.random.default_rng(0).exponential(size=60)


def bootstrap(statistic, arrays, **more):
    return jd.bootstrap(statistic, arrays, 8, **more)


BOTH = pytest.mark.parametrize("engine", [bootstrap, jd.influence])


@BOTH
@pytest.mark.parametrize("first", [1.0, np.ones(60)])
def test_the_answer_follows_a_variable_that_the_statistic_reads(engine, first):
    scale = [first * 1]

    def mean(x, weights):
        return weights @ (x * scale[0]) / weights.sum()

    before = engine(mean, X).tidy()
    scale[0] *= 3
    after = engine(mean, X).tidy()
    assert_allclose(after[["estimate", "std_error"]], 3 * before[["estimate", "std_error"]], rtol=1e-12)


@BOTH
@pytest.mark.parametrize("through", ["scan", "cond", "jit", "checkpoint"])
def test_it_follows_a_variable_within_a_function_whose_trace_jax_keeps(engine, through):
    def scaled(value, _=None):
        return value * scale

    def step(value, _):
        return scaled(value), None

    inner = {
        "scan": lambda value: jax.lax.scan(step, value, length=1)[0],
        "cond": lambda value: jax.lax.cond(value > 0, scaled, jnp.abs, value),
        "jit": jax.jit(scaled),
        "checkpoint": jax.checkpoint(scaled),
    }[through]
    errors = []
    for scale in (1.0, 3.0, 1.0):
        table = engine(lambda x, weights: inner(weights @ x / weights.sum()), X).tidy()
        assert_allclose(table.estimate, scale * X.mean())
        errors.append(table.std_error[0] / scale)
    assert_allclose(errors, errors[0])


def test_a_changed_rule_for_the_derivative_or_a_changed_callback_is_followed():
    slope = [1.0]

    def with_rule(x, weights):
        same = jax.custom_jvp(lambda value: value)
        same.defjvp(lambda values, changes: (values[0], slope[0] * changes[0]))
        return same(weights @ x / weights.sum())

    def with_callback(x, weights):
        mean, now = weights @ x / weights.sum(), slope[0]
        return mean * jax.pure_callback(lambda: np.float32(now), jax.ShapeDtypeStruct((), np.float32))

    def errors():
        return np.array([jd.influence(with_rule, X).tidy().std_error, bootstrap(with_callback, X).tidy().std_error])

    before, slope[0] = errors(), 2.0
    assert_allclose(errors(), 2 * before)


def test_an_unchanged_statistic_is_not_compiled_again():
    def listen(event, duration, **details):
        compiled.extend([event] * ("backend_compile" in event))

    compiled, counts = [], []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for shift in range(2):
            fit = bootstrap(lambda x, weights: 17 * weights @ x / weights.sum(), X + shift)
            counts.append(len(compiled))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert 0 < counts[0] == counts[1] and np.isclose(fit.tidy().estimate[0], 17 * (X.mean() + 1))


def summary(x, weights):
    mean = weights @ x / weights.sum()
    return {"mean": mean, "both": jnp.stack([2 * mean, 3 * mean]), "also": {"four": 4 * mean}}


@BOTH
@pytest.mark.parametrize(
    ("terms", "multiples", "warns"),
    [
        (["mean", "both[0]", "both[1]", "also.four"], [1, 2, 3, 4], False),
        (["also.four", "two", "three", "mean"], [4, 2, 3, 1], False),
        (["one", "two", "three", "four"], [1, 2, 3, 4], True),
    ],
)
def test_a_mappings_values_stand_under_their_own_names(engine, terms, multiples, warns):
    fit = engine(summary, X, terms=terms)
    table = fit.tidy()
    assert table.term.tolist() == terms and bool(fit.diagnostics["warnings"]) == warns
    assert_allclose(table.estimate, np.multiply(multiples, X.mean()))
    assert_allclose(table.std_error / multiples, table.std_error[0] / multiples[0])


def test_without_terms_a_column_gives_the_keys(tmp_path):
    bootstrap(lambda x, weights: (summary(x, weights), weights.sum() > 0), X).save(tmp_path / "fit")
    table = (fit := jd.load(tmp_path / "fit")).tidy()
    assert table.term.tolist() == [f"estimate_{k}" for k in range(4)]
    assert table.key.tolist() == ["also.four", "both[0]", "both[1]", "mean"]
    assert_allclose(table.estimate, np.multiply([4, 2, 3, 1], X.mean()))
    assert all("also.four" in text for text in (str(fit), fit.summary(), fit._repr_html_())) and fit.plot().has_data()
    in_order = bootstrap(lambda x, weights: (1.0 + 0 * weights[0], OrderedDict(summary(x, weights))), X).tidy()
    assert in_order.key.tolist() == ["", "mean", "both[0]", "both[1]", "also.four"]


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: {"inner": (dict(frame[["wage", "age"]]),)}])
def test_columns_arrive_sorted_as_in_earlier_releases_with_a_warning_if_that_matters(wrap):
    def means(pick):
        def statistic(given, weights):
            return jnp.stack(pick(given["inner"][0] if "inner" in given else given)) @ weights / weights.sum()

        fit = bootstrap(statistic, wrap(pd.DataFrame({"wage": X, "label": "a", "age": 2 * X})))
        return (fit.tidy().estimate / X.mean()).round(9).tolist(), "alphabetical" in str(fit.diagnostics["warnings"])

    assert means(lambda columns: list(columns.values())) == ([2, 1], True)
    assert means(lambda columns: [columns["wage"], columns["age"]]) == ([1, 2], False)


def test_a_jitted_statistic_and_a_named_tuple_are_treated_alike():
    scale, pair = [1.0], namedtuple("Pair", ["mean", "count"])
    jitted = jax.jit(lambda x, weights: {"mean": scale[0] * weights @ x / weights.sum(), "count": weights.sum()})
    bootstrap(jitted, X)
    scale[0] = 2.0
    assert_allclose(bootstrap(jitted, X, terms=["m", "n"]).tidy().estimate, [2 * X.mean(), 60])
    named = bootstrap(lambda x, weights: pair(weights @ x / weights.sum(), weights.sum()), X, terms=["count", "mean"])
    assert_allclose(named.tidy().estimate, [60, X.mean()])


def test_a_frames_bytes_do_not_overflow_and_its_index_is_minded():
    frame = pd.DataFrame({"age": np.arange(20, 80, dtype=np.int8)})
    with pytest.warns(jd.EstimationWarning, match="weights has the index of arrays in another order"):
        fit = bootstrap(lambda d, w: w @ d["age"] ** 2 / w.sum(), frame, weights=pd.Series(np.ones(60))[::-1])
    assert_allclose(fit.tidy().estimate, np.mean(np.arange(20, 80) ** 2))


def test_names_that_go_by_position_are_shown_with_their_keys():
    helper = jax.jit(lambda x, weights: {"weeks": weights @ x, "exits": weights.sum()})
    with pytest.warns(jd.EstimationWarning, match="'first' is 'exits', 'second' is 'weeks'"):
        bootstrap(lambda x, weights: helper(x, weights), X, terms=["first", "second"])


def test_a_column_of_labels_is_named_when_the_statistic_reads_it():
    with pytest.raises(jd.DataError, match="reads 'grade', which holds labels"):
        bootstrap(lambda columns, weights: weights @ columns["grade"], pd.DataFrame({"x": X, "grade": "a"}))


def test_what_jax_would_lose_of_its_arrays_is_pointed_out():
    def mean(columns, weights):
        return weights @ columns["x"] / weights.sum()

    with pytest.raises(jd.DataError, match="masked values"):
        bootstrap(mean, {"x": np.ma.masked_greater(X, 1)})
    with pytest.raises(jd.DataError, match="Only a pandas frame"):
        bootstrap(mean, pl.DataFrame({"x": X}))
    with pytest.warns(jd.EstimationWarning, match=r"arrays\['y'\] has the index of arrays in another order"):
        bootstrap(mean, {"x": pd.Series(X), "y": pd.Series(X).sort_values()})


@BOTH
@pytest.mark.parametrize("convert", [jnp.asarray, lambda array: array])
@pytest.mark.parametrize("kind", [float, int])
def test_a_helper_that_was_tried_in_32_bits_leaves_no_old_or_rounded_copy(engine, convert, kind):
    days, cut = 20200101 + np.arange(60), np.array([20200115], kind)
    share = jax.jit(lambda days, weights: weights @ (days[:, None] > convert(cut)) / weights.sum())
    with jax.enable_x64(False):
        share(days, np.ones(60))
    for cut[0] in (20200115, 20200131):
        assert_allclose(engine(lambda *given: share(*given), days).tidy().estimate, (days > cut).mean())


def test_a_jitted_method_is_a_statistic():
    class Model:
        @partial(jax.jit, static_argnums=0)
        def mean(self, x, weights):
            return weights @ x / weights.sum()

    assert_allclose(bootstrap(Model().mean, X).tidy().estimate, X.mean())


@BOTH
@pytest.mark.parametrize("container", [pd.DataFrame, dict, lambda columns: tuple(columns.values())])
def test_statistics_that_differ_only_in_the_columns_that_they_read_are_told_apart(engine, container):
    columns = dict(enumerate([X, X**2, X + 5]))
    for one, other in permutations(columns, 2):
        fit = engine(lambda own, weights, a=one, b=other: weights @ own[a] / (weights @ own[b]), container(columns))
        assert_allclose(fit.tidy().estimate, columns[one].sum() / columns[other].sum())


@pytest.mark.parametrize("kind", ["int8", "Int8", "int8[pyarrow]"])
@pytest.mark.parametrize("container", [pd.DataFrame, dict])
def test_no_narrow_column_of_pandas_overflows(kind, container):
    fit = bootstrap(lambda d, w: w @ d["age"] ** 2 / w.sum(), container({"age": pd.Series(range(20, 80), dtype=kind)}))
    assert_allclose(fit.tidy().estimate, np.mean(np.arange(20, 80) ** 2))


def test_a_bootstrap_is_compiled_also_where_the_user_has_turned_that_off(spells):
    with jax.disable_jit():
        assert len(jd.cox(spells, time="time", event="event", covariates="age", bootstrap=7).replicates) == 7
