"""Our estimates beside the published ones, from the raw public-use file of the Illinois bonus experiments.

python scripts/illinois.py illinois.xpt
"""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import illinois_published as paper
import numpy as np
import pandas as pd
import statsmodels.api as sm
from prepare_illinois import prepare

import jaxdur as jd

ARMS = ("claimant", "employer")
TERMS = ["log(age)", "log(earnings)", "black", "male", "log(benefit)"]
MODEL = {"time": "weeks", "event": "found_job", "covariates": " + ".join(TERMS)}
TRIAL = {"assigned": "assigned", "treated": "treated", "censor_at": 26, **MODEL}
WEEKLY = {"cuts": range(1, 26), "grouped": 1}
GAFT = [2, 4, 6, 10, 25]

Pairs = list[tuple[float, ...]]


def with_treatments(data: pd.DataFrame) -> pd.DataFrame:
    arms = {arm: 1 * (data.arm == arm) for arm in ARMS}
    taken = {f"took_{arm}": offered * data.agreed for arm, offered in arms.items()}
    return data.assign(treated=data.assigned * data.agreed, **arms, **taken)


def pairs(table: pd.DataFrame, first: int, last: int) -> Pairs:
    return list(table[["estimate", "std_error"]][first:last].itertuples(index=False, name=None))


def show(title: str, columns: list[str], rows: Iterable[tuple[str, Pairs, str]], digits: int = 3) -> None:
    def cell(values: Iterable[float]) -> str:
        shown = [f"{value:.{digits}f}" for value in values if not np.isnan(value)]
        return "" if not shown else shown[0] + "".join(f" ({error})" for error in shown[1:])

    print(f"\n### {title}\n\n| | | {' | '.join(columns)} |\n{'|---' * (len(columns) + 2)}|")
    for name, ours, published in rows:
        print(f"| {name} | ours | {' | '.join(map(cell, ours))} |")
        print(
            f"| | paper | {' | '.join(cell(map(float, pair.split())) for pair in published.split(','))} |", flush=True
        )


def with_controls(data: pd.DataFrame, arm: str) -> pd.DataFrame:
    return data[(data[arm] == 1) | (data.assigned == 0)]


def both_bonuses(data: pd.DataFrame, prefix: str, until: int | None) -> jd.Result:
    return jd.mph(data, treated=[prefix + arm for arm in ARMS], treated_until=until, **MODEL, **WEEKLY)


def centred(data: pd.DataFrame) -> pd.DataFrame:
    """The first paper measures the logs of age, earnings and benefit from their means."""
    logs = np.log(data[["age", "earnings", "benefit"]])
    return data.assign(**np.exp(logs - logs.mean()))


def compliance(data: pd.DataFrame, arm: str) -> Pairs:
    traits = np.log(centred(data)[["earnings", "benefit"]]).assign(age=data.age - data.age.mean(), constant=1)
    traits = traits.join(data[["black", "male"]])[["constant", "age", "earnings", "black", "male", "benefit"]]
    probit = sm.Probit(data.treated[data[arm] == 1], traits[data[arm] == 1]).fit(disp=0)
    return list(zip(probit.params, probit.bse, strict=True))


def show_baselines(fits: list[jd.Result]) -> None:
    def weeks() -> Iterable[tuple[str, Pairs, str]]:
        ours = [pairs(fit.tidy(), -26, len(fit.tidy())) for fit in fits]
        published = [column.split(",") for column in paper.TABLE_4_9.values()]
        for week in range(26):
            yield f"week {week + 1}", [each[week] for each in ours], ",".join(each[week] for each in published)

    show("Table 4.9: log baseline hazard", list(paper.TABLE_4_9), weeks())


def subgroups(data: pd.DataFrame) -> list[pd.DataFrame]:
    """By the regression of table 4.6, and the probit of table 4.7 on the controls."""
    traits = sm.add_constant(data[["age", "black", "male"]].assign(squared=data.age**2))
    earnings = sm.OLS(np.log(data.earnings), traits).fit().fittedvalues
    traits = sm.add_constant(np.log(data[["age", "earnings", "benefit"]]).join(data[["black", "male"]]))
    control = data.assigned == 0
    exhaustion = sm.Probit(1 - data.found_job[control], traits[control]).fit(disp=0).predict(traits)
    bands = pd.qcut(earnings, [0, 0.25, 0.75, 1], labels=False), pd.qcut(exhaustion, [0, 0.5, 0.75, 1], labels=False)
    return [data[band == number] for band in bands for number in range(3)]


def first_paper(data: pd.DataFrame) -> None:
    print("\n## Bijwaard and Ridder (1998)")
    groups = [
        "assigned == 0",
        *(f"{arm} == 1{more}" for arm in ARMS for more in ("", " and treated == 1", " and treated == 0")),
    ]
    weeks = [tuple(data.query(group).weeks_paid.agg(["mean", "sem"])) for group in groups]
    columns = ["control", *(f"{arm}{more}" for arm in ARMS for more in ("", " compliers", " refusers"))]
    show("Table 4.2: weeks of benefit", columns, [("mean", weeks, paper.TABLE_4_2)], digits=2)
    probits = ((arm, compliance(data, arm), paper.TABLE_4_3[arm]) for arm in ARMS)
    show("Table 4.3: probit of compliance", ["constant", "age", *TERMS[1:]], probits)
    hazards = [both_bonuses(centred(data), prefix, until) for prefix in ("took_", "") for until in (None, 11)]
    effects = zip(paper.TABLE_4_4, (pairs(fit.tidy(), 0, 7) for fit in hazards), paper.TABLE_4_4.values(), strict=True)
    show("Table 4.4: proportional hazards", [*ARMS, *TERMS], effects)

    def two_stage(rows: pd.DataFrame, arm: str, until: int | None, first_stage: dict) -> Pairs:
        return pairs(
            jd.two_stage_rank(with_controls(rows, arm), treated_until=until, **TRIAL, **first_stage).tidy(), 0, 6
        )

    rows = []
    for (name, published), first_stage in zip(paper.TABLE_4_5.items(), ({}, WEEKLY), strict=True):
        fitted = [two_stage(data, arm, until, first_stage) for arm in ARMS for until in (None, 11)]
        rows.append((name, [each[0] for each in fitted] + fitted[0][1:], published))
    show("Table 4.5: two-stage rank", [f"{arm}{more}" for arm in ARMS for more in ("", ", 11 weeks")] + TERMS, rows)
    fits = (
        [two_stage(rows, arm, 11, WEEKLY)[0] for arm in ARMS] + pairs(both_bonuses(rows, "took_", 11).tidy(), 0, 2)
        for rows in subgroups(data)
    )
    columns = [f"{method}, {arm}" for method in ("rank", "ML") for arm in ARMS]
    show("Table 4.8: subgroups", columns, zip(paper.TABLE_4_8, fits, paper.TABLE_4_8.values(), strict=True))
    show_baselines([jd.mph(centred(data), where="assigned == 0", **MODEL, **WEEKLY), *hazards])


def second_paper(data: pd.DataFrame) -> None:
    print("\n## Bijwaard (2008)")

    def fit(arm: str, cuts: list[int] | None, varying: bool, **more: object) -> jd.Result:
        return jd.iv_rank(
            with_controls(data, arm), cuts=cuts, effect_cuts=[11] * varying, efficient=True, grouped=1, **TRIAL, **more
        )

    fits = {
        f"{arm}, {name}": [fit(arm, cuts, v) for v in (False, True)]
        for arm in ARMS
        for name, cuts in (("AFT", None), ("GAFT", GAFT))
    }

    def stages(result: jd.Result, first: int, last: int) -> Pairs:
        return pairs(result.diagnostics["first_stage"], first, last) + pairs(result.tidy(), first, last)

    columns = [
        "first",
        "one-step",
        *(f"{stage}, {weeks}" for stage in ("first", "one-step") for weeks in ("early", "late")),
    ]
    show(
        "Table 2: effects",
        columns,
        ((n, stages(f[0], 0, 1) + stages(f[1], 0, 2), paper.TABLE_2[n]) for n, f in fits.items()),
    )

    def likelihood(arm: str) -> Pairs:
        settings = [
            {"treated": name, "treated_until": until} for until in (None, 11) for name in ("treated", "assigned")
        ]
        return [pairs(jd.mph(with_controls(data, arm), **MODEL, **WEEKLY, **each).tidy(), 0, 1)[0] for each in settings]

    show(
        "Table 2: likelihood",
        ["ML", "ITT", "ML, early", "ITT, early"],
        ((a, likelihood(a), paper.TABLE_2_LIKELIHOOD[a]) for a in ARMS),
    )
    factors = {arm: [stages(f, 0, k + 1)[: k + 1] for k, f in enumerate(fits[f"{arm}, AFT"])] for arm in ARMS}
    rows = ((arm, [(np.exp(-e),) for each in factors[arm] for e, _ in each], paper.TABLE_3_AFT[arm]) for arm in ARMS)
    show("Table 3: AFT factors", ["constant", "early", "late"], rows)

    def quantiles(name: str) -> Pairs:
        arm, effect, person = name.split(", ")
        varying = effect == "varying"
        result = fit(arm, GAFT, varying, profile={"black": 1}) if person == "black" else fits[f"{arm}, GAFT"][varying]
        table = result.diagnostics["quantile_effects"].set_index("survival").reindex([0.8, 0.6, 0.4])
        return [(value,) for value in table[["untreated", "treated", "effect"]].to_numpy().ravel()]

    columns = [f"{level}% {name}" for level in (80, 60, 40) for name in ("t(0)", "t(1)", "effect")]
    show(
        "Table 3: GAFT quantiles",
        columns,
        ((name, quantiles(name), paper.TABLE_3[name]) for name in paper.TABLE_3),
        digits=2,
    )
    columns = [f"{term}{stage}" for stage in ("", ", one-step") for term in TERMS]
    show("Table 5: covariates", columns, ((name, stages(f[0], 1, 6), paper.TABLE_5[name]) for name, f in fits.items()))
    rows = ((name, stages(f[1], 2, 7), paper.TABLE_6[name]) for name, f in fits.items())
    show("Table 6: covariates, with a time-varying effect", columns, rows)

    def pieces(name: str) -> Pairs:
        arm, end = name.split(", ")
        values = [[value for value, _ in stages(f, 6 + k, 11 + k)] for k, f in enumerate(fits[f"{arm}, GAFT"])]
        return [(value,) for value in (np.min if end == "least" else np.max)(np.reshape(values, (4, 5)), axis=0)]

    columns = [f"weeks {low}–{high}" for low, high in zip([0, *GAFT], GAFT, strict=False)]
    rows = ((name, pieces(name), published) for name, published in paper.TABLE_7.items())
    show("Table 7: the GAFT baseline, over both stages and both kinds of effect", columns, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="the public-use file, in SAS transport format")
    claimants = with_treatments(prepare(parser.parse_args().file))
    warnings.simplefilter("always", jd.EstimationWarning)
    first_paper(claimants)
    second_paper(claimants)
