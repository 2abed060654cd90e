"""What every call must do. Each check returns its complaints, as sentences."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import jaxdur as jd
from tests.validation.calls import DAYS_IN
from tests.validation.register import population

# An estimate may lie this many errors from the truth, and that must be no more than this share of the effect.
ERRORS = 4
VISIBLE_BIAS = 0.05
SIZES = {"pilot": 30_000, "largest": 6_000_000, "invariance": 12_000, "replicates": 400, "null": 5000, "samples": 60}
# Notes that say that the analytic errors of some terms are rough.
ROUGH_ERRORS = {
    "also ignore the choice": "hazard|rd_|cohort_",
    "take both as rough": "criterion",
    "smaller than their own errors": "effect|baseline",
}
_RARELY = 2e-4


def size(call, name):
    return (SIZES | dict(call.estimator.sizes))[name]


def _with_average(call, fit, table):
    """With a last row for the average of the headline rows, as shares of their truth. It shows a smaller bias."""
    rows = table[table.term.isin([call.estimator.headline, "effect[treated_at]"])]
    precision = (rows.truth / rows.std_error) ** 2
    shares = precision / precision.sum() / rows.truth
    everyone = fit.tidy().query("term == @rows.term.iloc[0]").index
    covariance = fit.covariance(rows.term.iloc[0]).set_axis(everyone).set_axis(everyone, axis=1)
    error = np.sqrt(shares @ covariance.loc[rows.index, rows.index] @ shares)
    average = {"estimate": shares @ rows.estimate, "centre": shares @ rows.centre, "truth": 1.0, "error": error}
    return pd.concat([table, pd.DataFrame([average | {"term": "the headline on average"}])], ignore_index=True)


def _compared(call, n):
    """The result, and its table with the truth and each row's error as its interval shows it."""
    people = population(call.register, n, call.number)
    fit = call.fit(call.data(people))
    table, z = fit.tidy(), stats.norm.ppf((1 + call.arguments.get("level", 0.95)) / 2)
    table["truth"] = call.estimator.truth(call, people, table)
    table = table[table.truth.notna()]
    table = table.assign(
        error=(table.conf_high - table.conf_low) / (2 * z), centre=(table.conf_high + table.conf_low) / 2
    )
    table = _with_average(call, fit, table)
    # The limits of a quantile lie on the steps of the clock, and may coincide.
    step = call.register.step / call.register.unit_days * table.term.str.contains("median|quantile")
    return fit, table.assign(distance=(abs(table.centre - table.truth) - step).clip(lower=0) / (table.error + 1e-15))


def recovers_the_truth(call):
    """The sample grows until it would show a bias of 5% of the effect."""
    if call.estimator.has_no_truth(call):
        return []
    n = size(call, "pilot")
    while True:
        fit, table = _compared(call, n)
        visible = ERRORS * table.error.iloc[-1]
        # A result that says that it only approximates needs no larger a sample than shows its allowance.
        wanted = max(VISIBLE_BIAS, call.allowance(fit) / 2)
        if not visible > wanted or n == size(call, "largest"):
            break
        n = int(min(n * min(1.25 * (visible / wanted) ** 2, 100), size(call, "largest")))
    complaints = [] if visible <= wanted else [f"{n:,} spells show only a bias of {visible:.1%} of the effect."]
    if "band_low" in table and ((table.band_low > table.conf_low) | (table.band_high < table.conf_high)).any():
        complaints.append("A band is narrower than its interval.")
    allowed = (
        table.term.map(partial(call.allowance, fit))
        * table.truth.abs().groupby(table.term).transform("max")
        / (table.error + 1e-15)
    )
    if len(missed := table[~(table.distance <= ERRORS + allowed)]):
        row = missed.loc[missed.distance.fillna(np.inf).idxmax()]
        place = ", ".join(f"{k} {v}" for k, v in row[: table.columns.get_loc("estimate")].dropna().items())
        complaints.append(
            f"{len(missed)} of {len(table)} rows miss the truth in {n:,} spells. The worst is {place}: "
            f"{row.estimate:.4g} ({row.error:.2g}) for {row.truth:.4g}."
        )
    return complaints


def is_refused(call):
    """With both options' names and a cure. A call that is accepted instead must be right."""
    try:
        call.fit(call.data(population(call.register, size(call, "invariance"), call.number)))
    except jd.DataError as error:
        complaints = [f"The refusal does not name {word}: {error}" for word in call.refused if word not in str(error)]
        return complaints + [f"The refusal has no sentence with a cure: {error}"] * (". " not in str(error))
    return [f"{' with '.join(call.refused)} is not refused.", *recovers_the_truth(call)]


def _differs(name, first, second, noise, columns=("estimate", "std_error")):
    if len(first) != len(second):
        return [f"{name} changes the number of rows from {len(first)} to {len(second)}."]
    # Mass points that the data do not pin down have no errors, and the result warns that they are arbitrary.
    first, second = (each[first.std_error.notna() | ~first.term.str.startswith("mass_")] for each in (first, second))
    scale = first.std_error.where(first.std_error > 0, 1e-3 * first.estimate.abs() + 1e-9)
    for column in columns:
        gap = (abs(first[column] - second[column]) / scale).where(first[column].notna() | second[column].notna(), 0)
        if not (gap <= noise).all():
            row = gap.fillna(np.inf).idxmax()
            values = f"from {first[column][row]:.6g} to {second[column][row]:.6g}"
            return [f"{name} moves the {column} of {first.term[row]} {values}."]
    return []


def _in_another_unit(call):
    r = call.register
    if not r.dates:
        return replace(call, register=replace(r, unit=r.unit_days * 3.7))
    unit = "weeks" if r.unit == 1 else "days"
    return replace(call, register=replace(r, unit=DAYS_IN[unit]), stated=call.stated | {"unit": unit})


def _without_units(table):
    """Each estimate in its own errors. A baseline's log moves with the unit, and a criterion has no error."""
    table = table[~table.term.str.startswith("baseline") & (table.std_error > 1e-9 * table.estimate.abs())]
    return table.assign(estimate=table.estimate / table.std_error, std_error=1.0).reset_index(drop=True)


def _split(call, data):
    """Each row that is long enough, cut after its first step."""
    r = call.register
    entry = data.entry.mask(data.entry < data.inflow, data.inflow) if r.dates else data.entry
    cut = entry + (pd.Timedelta(days=r.step) if r.dates else (r.step or 1) / r.unit_days)
    long = (data.time - cut > (pd.Timedelta(0) if r.dates else 1e-9)) & data.get("lost", data.x * np.nan).isna()
    no_exit = "unknown" if r.reasons or r.competing else 0
    return pd.concat(
        [data[~long], data[long].assign(time=cut[long], event=no_exit), data[long].assign(entry=cut[long])]
    )


def keeps_its_invariances(call):
    """A rank score can have several roots within a fraction of an error, so a difference must recur in a larger sample.

    Measured in errors, those roots then lie closer together, whereas a real difference grows.
    """
    complaints = _invariances(call, size(call, "invariance"))
    if complaints and call.estimator.has_step_score:
        return _invariances(call, 4 * size(call, "invariance"))
    return complaints


def _invariances(call, n):
    people, estimator = population(call.register, n, call.number), call.estimator
    data, noise = call.data(people), estimator.search_noise(call)
    table = call.fit(data).tidy()
    complaints = _differs("The order of the rows", table, call.fit(data[::-1]).tidy(), noise)
    other = _in_another_unit(call)
    converted = _without_units(other.fit(other.data(people)).tidy())
    plain = _without_units(table)
    # An error that a search finds moves with its noise, and so does an estimate that is many errors from zero.
    allowed = noise * (1 + plain.estimate.abs()) if len(plain) == len(converted) else noise
    complaints += _differs("The unit", plain, converted, allowed)
    if "rows" in estimator.options and call.register.treatment_as != "share":
        complaints += _differs(
            "Splitting rows", table, call.fit(_split(call, data), id="id", entry="entry").tidy(), noise
        )
    if not estimator.reads_sample_size(call):
        whole = data.assign(both=data.weight * data["count"] * (1 + data.id % 3))
        without = dict.fromkeys(["weights", "counts", *estimator.sized_keywords])
        fits = [call.fit(whole, **without | {kind: "both"}) for kind in ("weights", "counts")]
        weighted, counted = (each.tidy() for each in fits)
        said = [" ".join(each.diagnostics.get("notes", [])) for each in fits]
        if estimator.widened and estimator.widened in said[1] and estimator.widened not in said[0]:
            noise = 1  # Both models are right, and so must still agree within an error.
        if "time" in weighted and len(weighted) == len(counted):  # Default times end where few people are left.
            same = weighted.time.fillna(0) == counted.time.fillna(0)
            weighted, counted = weighted[same], counted[same]
        complaints += _differs("Passing whole weights as counts", weighted, counted, noise, ["estimate"])
    return complaints


def agrees_with_its_bootstrap(call):
    """In the rows whose truth is known. The error of a quantile is no derivative, so those are left out."""
    people, replicates = population(call.register, size(call, "pilot"), call.number), size(call, "replicates")
    data = call.data(people)
    fit = call.fit(data)
    analytic, drawn = fit.tidy(), call.fit(data, replicates).tidy()
    known = pd.notna(call.estimator.truth(call, people, analytic)) | (analytic.term == call.estimator.headline)
    known &= ~analytic.term.str.contains("median|quantile")
    # A ratio with an uncertain denominator has no variance to agree on, which is why its interval is Fieller's.
    known &= ~(analytic.term.str.contains("ratio") & (analytic.std_error > 0.15 * analytic.estimate))
    for caution, terms in ROUGH_ERRORS.items():
        known &= ~(analytic.term.str.contains(terms) & (caution in " ".join(fit.diagnostics.get("notes", []))))
    ratio = (analytic.std_error / drawn.std_error)[known & (analytic.std_error > 1e-9 * analytic.estimate.abs())]
    allowed = 0.08 + ERRORS / np.sqrt(2 * replicates)
    if (abs(np.log(ratio)) <= allowed).all():
        return []
    row = abs(np.log(ratio)).fillna(np.inf).idxmax()
    errors = f"{analytic.std_error[row]:.3g}, and {drawn.std_error[row]:.3g} by the bootstrap"
    return [f"The error of {analytic.term[row]} is {errors}."]


def null_p_values(call):
    """A frame of the tests whose hypotheses hold, with one p-value for each test and sample."""
    if not (pattern := call.estimator.nulls(call)):
        return pd.DataFrame({"test": [], "p_value": []})
    # Tests fail most easily with many restrictions and few clusters. Under 30 clusters give a warning.
    register = replace(call.register, effect=0.0, offices=40, noise="balance" in call.arguments)
    # A small sample may hold nobody from a rare town, and is then rightly refused.
    register = replace(register, rare=register.rare and size(call, "null") >= 3000)
    null, found = replace(call, register=register), []
    for seed in range(size(call, "samples")):
        diagnostics = null.fit(
            null.data(population(null.register, size(call, "null"), [call.number, seed]))
        ).diagnostics
        tests = [diagnostics.get("tests", pd.DataFrame({"test": [], "p_value": []}, dtype=str))]
        if "balance" in diagnostics and "p_value" in diagnostics["balance"]:
            balance = diagnostics["balance"].query("not covariate.str.startswith('noise')")
            tests.append(balance.assign(test="balance of " + balance.covariate))
        tests = pd.concat(tests)
        found.append(tests[tests.test.str.contains(pattern)].drop_duplicates("test")[["test", "p_value"]])
    return pd.concat(found).dropna()


def rejections(p_values):
    """Of tests at 5%: complaints about those that reject too often, or whose p-values crowd near one."""
    complaints = []
    for test, own in p_values.groupby("test").p_value:
        # A test may reject 6% of the time in samples of this size. One that is conservative may lean to large values.
        for what, count, chance in (
            ("rejects", (own < 0.05).sum(), 0.06),
            ("gives p > 0.95 in", (own > 0.95).sum(), 0.1),
        ):
            if stats.binom.sf(count - 1, len(own), chance) < _RARELY:
                complaints.append(
                    f"The test {test!r} {what} {count} of {len(own)} samples in which its hypothesis holds."
                )
    return complaints


def holds_its_size(call):
    return rejections(null_p_values(call))


CHECKS = {
    "truth": recovers_the_truth,
    "invariance": keeps_its_invariances,
    "bootstrap": agrees_with_its_bootstrap,
    "size": holds_its_size,
}


def quietly(check, call):
    """The check's complaints. A refusal of a call that should be accepted is one too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.EstimationWarning)
        try:
            return check(call)
        except jd.DataError as error:
            return [f"Refused: {error}"]
