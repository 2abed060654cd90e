import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.support import at_weights
from tests.twins.ranks import mixture_log_likelihood

WEEKLY = {"cuts": range(1, 26), "grouped": 1}
COLUMNS = {"time": "time", "event": "event"}


def near(ours, paper, prototype):
    assert_allclose(ours, paper, atol=0.003, rtol=0)
    assert_allclose(ours, prototype, atol=0.0003, rtol=0)


def test_illinois_controls(bonus):
    data, model = bonus
    exponential, weekly = (jd.mph(data, where="assigned == 0", **model, **more).tidy()[:5] for more in ({}, WEEKLY))
    assert exponential.term.tolist() == ["log(age)", "log(earnings)", "black", "male", "log(benefit)"]
    near(exponential.estimate, [-0.4476, 0.3153, -0.5309, 0.1062, -0.5951], [-0.4476, 0.3141, -0.5289, 0.1061, -0.5935])
    near(weekly.estimate, [-0.4247, 0.2969, -0.5071, 0.1027, -0.5648], [-0.4255, 0.2966, -0.5058, 0.1028, -0.5646])
    near(weekly.std_error, [0.0835, 0.0600, 0.0521, 0.0432, 0.0982], [0.0839, 0.0587, 0.0526, 0.0431, 0.0968])


@pytest.mark.parametrize(
    ("prefix", "until", "paper", "prototype"),
    [
        ("took_", None, [0.1029, 0.0382], [0.1024, 0.0382]),
        ("took_", 11, [0.1666, 0.0961], [0.1668, 0.0968]),
        ("", None, [0.1104, 0.0555], [0.1098, 0.0555]),
        ("", 11, [0.1672, 0.0981], [0.1670, 0.0978]),
    ],
)
def test_illinois_as_treated_and_as_assigned(bonus, prefix, until, paper, prototype):
    data, model = bonus
    treated = [f"{prefix}claimant", f"{prefix}employer"]
    table = jd.mph(data, treated=treated, treated_until=until, **model, **WEEKLY).tidy()[:2]
    assert table.term.tolist() == [f"effect[{name}]" for name in treated]
    near(table.estimate, paper, prototype)


@pytest.mark.parametrize("cuts", [[10, 30], range(3, 45, 3)])
def test_a_replicate_is_a_weighted_poisson_regression_on_episodes(spells, cuts):
    weights = np.random.default_rng(0).poisson(1, len(spells)).astype(float)
    episodes = []
    for low, high in zip([0, *cuts], [*cuts, np.inf], strict=True):
        exposure = np.minimum(spells.time, high) - np.maximum(spells.entry, low)
        episodes.append(
            spells.assign(w=weights, low=low, y=spells.event * (spells.time <= high), e=exposure)[exposure > 0]
        )
    long = pd.concat(episodes)
    design = np.column_stack([long.age, long.arm == "b", pd.get_dummies(long.low)]).astype(float)
    expected = sm.GLM(long.y, design, sm.families.Poisson(), exposure=long.e, freq_weights=long.w).fit(tol=1e-12).params
    ours = at_weights("mph", spells, weights, covariates="age + arm", entry="entry", cuts=cuts, **COLUMNS)
    assert_allclose(ours, expected, atol=1e-6)


@pytest.fixture(scope="module")
def frail():
    rng, n = np.random.default_rng(3), 12_000
    x, frailty, start, until = rng.normal(size=n), rng.choice([0.4, 2.4], n, p=[0.7, 0.3]), rng.exponential(8, n), 20.0
    rates = (0.06 * frailty * np.exp(0.8 * x))[:, None] * np.exp([0, 0.5, 0])
    starts = np.column_stack([0 * x, np.minimum(start, until), until + 0 * x])
    duration = jd.simulate.compliance.piecewise_durations(starts, rates, rng.exponential(size=n))
    time, entry = np.minimum(duration, 40), rng.choice([0, 0, 3], n)
    data = {"time": time, "event": 1 * (duration <= 40), "x": x, "entry": entry, "until": np.maximum(until, start)}
    return pd.DataFrame(data | {"treated_at": np.where(start < time, start, np.nan)}).query("time > entry")


TREATMENT = {"covariates": "x", "treated_at": "treated_at", "treated_until": "until", "entry": "entry", **COLUMNS}


@pytest.mark.parametrize("grouped", [None, 1])
def test_a_mixture_maximises_the_twins_likelihood(frail, grouped):
    fit = jd.mph(frail, cuts=[10], grouped=grouped, mass_points=2, **TREATMENT)
    best = fit.tidy().estimate.to_numpy()

    def value(p):
        return mixture_log_likelihood(frail, p[0], p[1], p[2:4], [10], p[4:6], [p[6], 1 - p[6]], grouped)

    assert value(best) == pytest.approx(fit.diagnostics["log_likelihood"], abs=1e-6)
    assert all(value(best + step) < value(best) for step in np.vstack([np.eye(8)[:7], -np.eye(8)[:7]]) * 0.002)


def test_mass_points_are_found_and_their_errors_agree_with_the_bootstrap(frail):
    fit = jd.mph(frail, mass_points="auto", **TREATMENT)
    table = fit.tidy()
    assert fit.diagnostics["mass_points"] == 2
    assert (abs(table.estimate - [0.5, 0.8, np.log(0.06), 0.4, 2.4, 0.7, 0.3]) < 3 * table.std_error).all()
    drawn = jd.mph(frail, mass_points=2, bootstrap=200, **TREATMENT)
    assert drawn.diagnostics["failed_replicates"] == 0
    assert_allclose(drawn.tidy().std_error, table.std_error, rtol=0.15)


@pytest.mark.parametrize("grouped", [None, 2])
def test_weibull_with_weights(grouped):
    rng = np.random.default_rng(0)
    x = rng.normal(3, 2, 6000)
    duration = (rng.exponential(size=6000) / np.exp(-4 + 0.2 * x)) ** (1 / 1.5)
    data = pd.DataFrame(
        {"time": np.minimum(duration, 16), "event": duration <= 16, "x": x, "w": rng.uniform(1, 9, 6000)}
    )
    fits = [
        jd.mph(data, covariates="x", baseline="weibull", grouped=grouped, weights="w", bootstrap=b, **COLUMNS).tidy()
        for b in (None, 600)
    ]
    assert (abs(fits[0].estimate - [0.2, -4, 1.5]) < 3 * fits[0].std_error).all()
    assert_allclose(fits[1].std_error, fits[0].std_error, rtol=0.1)


def test_a_rare_category_fails_alone(spells):
    spells["rare"] = spells.index.isin(spells.index[spells.event == 1][:3]).astype(int)
    fit = jd.mph(spells, covariates="age + rare", bootstrap=600, **COLUMNS)
    missing = np.isnan(fit.replicates).mean(axis=0)
    assert missing[0] == 0 and missing[1] == pytest.approx(np.exp(-3), abs=0.025)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": "age + I(2 * age + firm) + firm"}, "'firm' is collinear with 'age', 'I"),
        ({"covariates": "age + one"}, "'one' is constant"),
        ({"covariates": "age + censored"}, "no finite maximum in the category '1' of censored"),
        ({"covariates": "arm", "treated": "in_b"}, r"'effect' is collinear with 'arm\[T.b\]'"),
        ({"cuts": [5.2, 5.7]}, r"no exits in \(5.2, 5.7\]"),
        ({"covariates": "log(entry)"}, r"'entry' gives no finite log\(entry\) in"),
        ({"covariates": "C(age)"}, r"categories in C\(age\) is 1,500, in only 1,500 rows"),
        ({"covariates": "age + age**2"}, r"I\(age\*\*2\)"),
        ({"covariates": "time ~ age"}, "right-hand side only"),
        ({"covariates": "age +* firm"}, "cannot read"),
        ({"covariates": "agge"}, "Did you mean 'age'"),
        ({"covariates": "print(age)"}, "not allowed"),
        ({"covariates": "{__import__('os').getcwd()}"}, "not allowed"),
        ({"covariates": "C(arm, open('x'))"}, "not allowed"),
        ({"treated_at": "age"}, "'age' is after the spell's end"),
        ({"mass_points": 0}, "from 1 to 8, or 'auto'"),
    ],
)
def test_what_cannot_be_estimated_is_named(spells, arguments, message):
    with pytest.raises(jd.DataError, match=message):
        jd.mph(spells.assign(one=1, censored=1 - spells.event, in_b=spells.arm == "b"), **arguments, **COLUMNS)


def test_terms_are_named_as_the_formula_names_them(spells):
    spells["the firm"] = spells.firm
    formula = "np.log(age) + I(age**2 / 100) + C(region, base=2) + arm:`the firm` + I(age > 40)"
    assert jd.mph(spells, covariates=formula, **COLUMNS).tidy().term.tolist() == [
        "np.log(age)",
        "I(age ** 2 / 100)",
        *(f"C(region, base=2)[T.{k}]" for k in (0, 1, 3)),
        "I(age > 40)",
        "arm[a]:the firm",
        "arm[b]:the firm",
        "baseline(0, inf)",
    ]


def test_powers_of_a_calendar_year_fit():
    data = jd.simulate.BonusExperiment().sample(2000).assign(year=lambda d: 2010 + d.index % 9)
    raw, centred = (
        jd.mph(data, time="time", event="event", treated="treated", covariates=f"I({y}) + I({y}**2) + I({y}**3)").tidy()
        for y in ("year", "(year - 2014)")
    )
    assert_allclose(
        raw.loc[[0, 3], ["estimate", "std_error"]], centred.loc[[0, 3], ["estimate", "std_error"]], rtol=1e-5
    )


def test_a_mixture_that_drifts_to_infinity_has_not_converged():
    time = np.random.default_rng(0).exponential(size=2000) + 1e6 * (np.arange(2000) % 2)
    fit = jd.mph(
        pd.DataFrame({"time": time.clip(0, 40), "event": time < 40}), time="time", event="event", mass_points=2
    )
    assert not fit.diagnostics["converged"] and "do not pin down" in fit.diagnostics["warnings"][0]


@pytest.mark.parametrize(("cuts", "warns"), [(None, True), ([1, 2, 4, 8, 13, 26, 52, 104], False)])
def test_a_baseline_that_misses_a_long_tail_gives_a_warning(cuts, warns):
    data = jd.simulate.Claims("weeks").sample(4000)
    fit = jd.mph(data, time="time", event="event", covariates="log(wage)", grouped=1, cuts=cuts)
    assert bool(fit.diagnostics["warnings"]) == warns == (not fit.tidy().conf_low[0] < 0.4 < fit.tidy().conf_high[0])


@pytest.mark.parametrize("more", [{}, {"cuts": [4, 11, 24], "treated_until": 11}, {"baseline": "weibull"}], ids=str)
def test_a_large_samples_replicates_are_within_a_tenth_of_an_error_of_exact_refits(more):
    data = jd.simulate.BonusExperiment().sample(6000).assign(rare=lambda d: 1 * (d.index % 200 == 0))
    model = {"time": "time", "event": "event", "treated": "treated", "covariates": "x + rare", **more}
    for weights in np.random.default_rng(0).poisson(1, (5, 6000)) * 1.0:
        refit = jd.mph(data.assign(w=weights), counts="w", **model).tidy()
        assert (abs(at_weights("mph", data, weights, **model) - refit.estimate) < 0.1 * refit.std_error).all()
