"""Our estimates beside the published ones, from the raw public-use file of the Illinois bonus experiments.

python scripts/illinois.py illinois.xpt
"""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxdur as jd
from jaxdur.data.loading import read_table
from jaxdur.data.source import Request

ARMS = ("claimant", "employer")
TERMS = ["log(age)", "log(earnings)", "black", "male", "log(benefit)"]
MODEL = {"time": "weeks", "event": "found_job", "covariates": " + ".join(TERMS)}
TRIAL = {"assigned": "assigned", "treated": "treated", "censor_at": 26, **MODEL}
WEEKLY = {"cuts": range(1, 26), "grouped": 1}
GAFT = [2, 4, 6, 10, 25]

# Published figures, as "estimate error" pairs in the order in which they are computed below.
TABLE_4_2 = "18.33 .20, 16.96 .20, 16.74 .22, 18.18 .50, 17.65 .21, 17.62 .26, 17.72 .35"
TABLE_4_4 = {
    "ML, throughout": ".1029 .0274, .0382 .0307, -.4299 .0472, .2608 .0334, -.5064 .0296, .0657 .0242, -.4718 .0549",
    "ML, 11 weeks": ".1666 .0340, .0961 .0384, -.4298 .0473, .2607 .0335, -.5062 .0296, .0653 .0242, -.4710 .0549",
    "ITT, throughout": ".1104 .0290, .0555 .0296, -.4316 .0472, .2592 .0334, -.5069 .0296, .0675 .0242, -.4710 .0549",
    "ITT, 11 weeks": ".1672 .0362, .0981 .0371, -.4313 .0472, .2591 .0334, -.5067 .0296, .0675 .0242, -.4712 .0549",
}
TABLE_4_5 = {
    "exponential": ".1446 .0342, .2205 .0529, .1011 .0451, .1582 .0732, "
    "-.4476 .0790, .3153 .0566, -.5309 .0501, .1062 .0409, -.5951 .0928",
    "weekly pieces": ".1312 .0346, .2140 .0483, .0926 .0452, .1517 .0658, "
    "-.4247 .0835, .2969 .0600, -.5071 .0521, .1027 .0432, -.5648 .0982",
}
TABLE_4_8 = {
    "earnings, bottom 25%": ".2140 .0990, .2140 .1197, .1730 .0678, .1119 .0740",
    "earnings, 25-75%": ".2140 .0664, .1517 .0938, .2163 .0483, .1268 .0547",
    "earnings, top 25%": ".1975 .0985, .0649 .1456, .0649 .0686, -.0001 .0796",
    "exhaustion, bottom 50%": ".1287 .0648, .0077 .0971, .1814 .0444, .1375 .0504",
    "exhaustion, 50-75%": ".3192 .0913, .3122 .1145, .1527 .0718, .0651 .0791",
    "exhaustion, top 25%": ".2655 .1174, .2733 .1440, .1568 .0797, .0212 .0895",
}
# The last pairs of the employer columns are illegible in our copy of the paper.
TABLE_2 = {
    "claimant, AFT": ".1446 .0493, .1596 .0460, .2955 .0523, -.0720 .0608, .3865 .0486, -.0437 .0572",
    "claimant, GAFT": ".1024 .0523, .0932 .0380, .1433 .0907, .0063 .0886, .1439 .0578, -.0411 .0850",
    "employer, AFT": ".1011 .0646, .1332 .0612, .2304 .0710, -.0783 .0836, .6334, ",
    "employer, GAFT": ".0721 .0470, .0696 .0425, .1103 .0736, -.0048 .1253, .1279, ",
}
TABLE_2_LIKELIHOOD = {
    "claimant": ".1039 .0285, .1117 .0303, .1601 .0361, .1516 .0378",
    "employer": ".0387 .0318, .0516 .0307, .0881, .0800",
}
TABLE_3_AFT = {"claimant": "0.865, 0.744, 1.075", "employer": "0.904, 0.794, 1.081"}
# Untreated and treated quantiles and the effect, at survival of 80%, 60% and 40%.
TABLE_3 = {
    "claimant, constant, reference": "3.9, 3.5, .911, 12.8, 10.4, .911, 25.7, 22.8, 1.772",
    "claimant, constant, black": "7.5, 6.5, .911, 25.3, 22.1, 1.772, 35.6, 32.9, .911",
    "claimant, varying, reference": "3.7, 2.9, .866, 12.6, 9.4, .571, 25.7, 23.1, 1.973",
    "claimant, varying, black": "6.8, 5.3, .681, 24.4, 21.0, 1.042, 35.1, 33.8, 1.042",
    "employer, constant, reference": "2.8, 2.5, .933, 8.9, 7.8, .933, 20.7, 18.3, .933",
    "employer, constant, black": "4.8, 4.1, .933, 18.44, 16.2, .933, 30.7, 28.9, .933",
    "employer, varying, reference": "4.3, 3.7, .823, 12.7, 10.0, 1.078, 24.3, 22.5, 1.078",
    "employer, varying, black": "8.1, 6.4, .880, 24.22, 22.5, 1.078, 34.2, 33.9, 1.078",
}
TABLE_5 = {
    "claimant, AFT": "-.5718 .0734, .3528 .0510, -.6636 .0526, .1135 .0377, -.5841 .0867, "
    "-.5204 .0693, .3537 .0473, -.6162 .0509, .1293 .0355, -.5924 .0813",
    "claimant, GAFT": "-.3424 .0897, .2146 .0601, -.3770 .0842, .0663 .0330, -.3558 .1011, "
    "-.3612 .0653, .2266 .0449, -.3982 .0510, .0691 .0303, -.3692 .0762",
    "employer, AFT": "-.5219 .0717, .3188 .0512, -.6264 .0510, .0464 .0376, -.6263 .0871, "
    "-.4733 .0683, .3133 .0483, -.5646 .0495, .0698 .0355, -.6040 .0826",
    "employer, GAFT": "-.3379 .0699, .2036 .0482, -.3792 .0641, .0295 .0305, -.4010 .0865, "
    "-.3110 .0603, .1871 .0424, -.3574 .0443, .0227 .0303, -.3610 .0727",
}

Pairs = list[tuple[float, ...]]


def read_raw(path: Path) -> pd.DataFrame:
    columns = "CONTROL JSIE HIE LAGREE WKPAID AGE AVPREARN WKBENEFT DEPALLOW MALE BLACK"
    table, _ = read_table(path, Request(columns.split()))
    raw = pd.DataFrame({name: table.values(name) for name in table.columns})
    print(f"{len(raw):,} claimants; {(raw.AVPREARN <= 0).sum()} without base-period earnings are left out.")
    raw = raw[raw.AVPREARN > 0]
    data = pd.DataFrame(
        {"claimant": raw.JSIE, "employer": raw.HIE, "assigned": 1 - raw.CONTROL, "weeks_paid": raw.WKPAID}
    )
    data["treated"] = data.assigned * (raw.LAGREE == 1)
    data["found_job"] = raw.WKPAID < 26
    data["weeks"] = np.where(data.found_job, raw.WKPAID + 0.5, 26)
    data = data.assign(
        age=raw.AGE, earnings=raw.AVPREARN, benefit=raw.WKBENEFT + raw.DEPALLOW, male=raw.MALE, black=raw.BLACK
    )
    return data.assign(**{f"took_{arm}": data[arm] * data.treated for arm in ARMS})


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


def both_bonuses(data: pd.DataFrame, prefix: str, until: int | None) -> Pairs:
    return pairs(
        jd.mph(data, treated=[prefix + arm for arm in ARMS], treated_until=until, **MODEL, **WEEKLY).tidy(), 0, 7
    )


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
    show("Table 4.2: weeks of benefit", columns, [("mean", weeks, TABLE_4_2)], digits=2)
    fits = (both_bonuses(data, prefix, until) for prefix in ("took_", "") for until in (None, 11))
    show("Table 4.4: proportional hazards", [*ARMS, *TERMS], zip(TABLE_4_4, fits, TABLE_4_4.values(), strict=True))

    def two_stage(rows: pd.DataFrame, arm: str, until: int | None, first_stage: dict) -> Pairs:
        return pairs(
            jd.two_stage_rank(with_controls(rows, arm), treated_until=until, **TRIAL, **first_stage).tidy(), 0, 6
        )

    rows = []
    for (name, published), first_stage in zip(TABLE_4_5.items(), ({}, WEEKLY), strict=True):
        fitted = [two_stage(data, arm, until, first_stage) for arm in ARMS for until in (None, 11)]
        rows.append((name, [each[0] for each in fitted] + fitted[0][1:], published))
    show("Table 4.5: two-stage rank", [f"{arm}{more}" for arm in ARMS for more in ("", ", 11 weeks")] + TERMS, rows)
    fits = (
        [two_stage(rows, arm, 11, WEEKLY)[0] for arm in ARMS] + both_bonuses(rows, "took_", 11)[:2]
        for rows in subgroups(data)
    )
    columns = [f"{method}, {arm}" for method in ("rank", "ML") for arm in ARMS]
    show("Table 4.8: subgroups", columns, zip(TABLE_4_8, fits, TABLE_4_8.values(), strict=True))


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
        "Table 2: effects", columns, ((n, stages(f[0], 0, 1) + stages(f[1], 0, 2), TABLE_2[n]) for n, f in fits.items())
    )

    def likelihood(arm: str) -> Pairs:
        settings = [
            {"treated": name, "treated_until": until} for until in (None, 11) for name in ("treated", "assigned")
        ]
        return [pairs(jd.mph(with_controls(data, arm), **MODEL, **WEEKLY, **each).tidy(), 0, 1)[0] for each in settings]

    show(
        "Table 2: likelihood",
        ["ML", "ITT", "ML, early", "ITT, early"],
        ((a, likelihood(a), TABLE_2_LIKELIHOOD[a]) for a in ARMS),
    )
    factors = {arm: [stages(f, 0, k + 1)[: k + 1] for k, f in enumerate(fits[f"{arm}, AFT"])] for arm in ARMS}
    rows = ((arm, [(np.exp(-e),) for each in factors[arm] for e, _ in each], TABLE_3_AFT[arm]) for arm in ARMS)
    show("Table 3: AFT factors", ["constant", "early", "late"], rows)

    def quantiles(name: str) -> Pairs:
        arm, effect, person = name.split(", ")
        varying = effect == "varying"
        result = fit(arm, GAFT, varying, profile={"black": 1}) if person == "black" else fits[f"{arm}, GAFT"][varying]
        table = result.diagnostics["quantile_effects"].set_index("survival").reindex([0.8, 0.6, 0.4])
        return [(value,) for value in table[["untreated", "treated", "effect"]].to_numpy().ravel()]

    columns = [f"{level}% {name}" for level in (80, 60, 40) for name in ("t(0)", "t(1)", "effect")]
    show("Table 3: GAFT quantiles", columns, ((name, quantiles(name), TABLE_3[name]) for name in TABLE_3), digits=2)
    columns = [f"{term}{stage}" for stage in ("", ", one-step") for term in TERMS]
    show("Table 5: covariates", columns, ((name, stages(f[0], 1, 6), TABLE_5[name]) for name, f in fits.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="the public-use file, in SAS transport format")
    claimants = read_raw(parser.parse_args().file)
    warnings.simplefilter("always", jd.EstimationWarning)
    first_paper(claimants)
    second_paper(claimants)
