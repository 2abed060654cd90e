"""The options and the truth of policy_discontinuity and dynamic_iv."""

from functools import cache

import numpy as np
import pandas as pd

from tests.validation.calls import (
    BANDS,
    COMPETING,
    RARE,
    SHARED,
    SHARED_APART,
    STOCK,
    Apart,
    Approximate,
    Days,
    Estimator,
    formula,
    merged,
    option,
    refused,
    switch,
)
from tests.validation.curves import GIVEN, KERNELS, at_given, true_hazard
from tests.validation.register import COHORT_WIDTH, FIRST_DAY, MONTH, NOISE, REFORM_DAY, T0, outcome

_ZERO = ("survival_difference", "hazard_difference_before", "cohort_difference")


def cohort_truth(call, people, table):
    """For those who last until t0, had the reform reached them just then or never."""
    r, competing = call.register, "competing" in call.arguments
    before = call.arguments.get("comparison") == "before"

    @cache
    def arms(group, age, t0):
        own = at_given(people[:1_500_000], {"group": group} | ({} if age is None else {"age": age})).assign(
            enrolment=np.inf
        )
        starts = np.where(own.accepts, t0 - r.step, np.inf), np.full(len(own), np.inf)
        return own, [(start, *outcome(r, own, start, competing)) for start in starts]

    def true(row):
        name, *side = row.term.split("_")
        if row.term in _ZERO or (name == "placebo" and side[-1] == "difference"):
            return 0.0
        if name in ("placebo", "naive", "selection"):
            return np.nan
        if row.term == "proportional_effect":
            # With competing exits it is a ratio of the hazards of any exit, which are not proportional here.
            return np.nan if competing else r.effect_in(row.get("group", 0))
        t0 = call.days(np.float64(row.start))
        own, pair = arms(row.get("group", 0), row.get("age"), t0)
        alive = pair[1][1] >= t0
        if row.term == "compliance":
            return own.accepts[alive].mean()
        compliance, end = own.accepts[alive].mean(), t0 + call.days(np.nan_to_num(np.float64(row.horizon)))
        if name in ("hazard", "rd"):
            # With average_over, the strata count as they did at t0.
            strata = [own.region == region for region in own.region.unique()]
            shares = [stratum[alive].mean() * r.unit_days for stratum in strata]
            values = [
                np.dot(shares, [true_hazard(r, own, start, end, (time >= end) & each, competing) for each in strata])
                for start, time, _ in pair
            ]
        else:
            values = [((time < end) & (wanted | (name != "incidence")))[alive].mean() for _, time, wanted in pair]
        if before and row.term != "hazard_treated" and name == "hazard" and end > t0:
            return np.nan  # The hazard just before t0 stands in for the later ones, which it does not estimate.
        known = {
            "treated": values[0],
            "comparison": values[1],
            "difference": values[0] - values[1],
            "ratio": values[0] / values[1],
        }
        if row.term in ("effect", "hazard_effect", "incidence_effect", "rd_effect"):
            return known["difference"] / compliance
        return known[side[-1]]

    return table.apply(true, axis=1)


def _finish(register, arguments):
    if isinstance(arguments.get("bandwidth"), Days):  # Narrow, since its intervals assume that it leaves no bias.
        arguments["bandwidth"] = Days(max(MONTH, 2 * register.step))
    for name in ("balance", "covariates"):
        if name in arguments:
            arguments[name] = " + ".join([formula(register), *NOISE * (register.noise and name == "balance")])
    if "exposed_at" in arguments or "offered_at" in arguments:
        return arguments
    dates = [FIRST_DAY + pd.Timedelta(days=REFORM_DAY - days) for days in (0, *arguments.get("placebo", []))]
    return arguments | {"reform": dates[0]} | ({"placebo": dates[1:]} if dates[1:] else {})


_COHORTS = merged(
    SHARED,
    {"entry": STOCK["entry"] | {"by cohort": option({"one_opening": True}, entry="entry")}},
    RARE,
    BANDS,
    COMPETING,
    GIVEN,
    KERNELS,
    effects=switch({"varied": True}),
    t0=switch(t0=[Days(T0), Days(T0 + MONTH)]),
    cohort_width=switch({"wide_cohorts": True}, cohort_width=Days(COHORT_WIDTH)),
    comparison={
        "all": option(),
        "range": option(comparison=[Days(T0 + 2.2 * MONTH), Days(12 * MONTH)]),
        "before": option(comparison="before"),
    },
    comparison_width=switch(comparison_width=Days(4 * MONTH)),
    after=switch(after=[Days(0), Days(MONTH)]),
    bandwidth={
        "local": option(),
        "global": option(bandwidth="global"),
        "cv": option(bandwidth="cv"),
        "fixed": option(bandwidth=Days(2 * MONTH)),
        "none": option(bandwidth=None),
    },
    bandwidths=switch(bandwidths=[Days(days) for days in (56, 70, 84)]),
    undersmooth=switch(undersmooth=0.8),
    interval={
        "default": option(),
        **{kind: option(hazard_interval=kind) for kind in ("plain", "bias-corrected")},
    },
    stop=switch(stop=Days(T0 + 3 * MONTH)),
    balance=switch(balance=True),
    candidates=switch(
        candidates=[[Days(T0 + 1.5 * MONTH), Days(T0 + 3 * MONTH)], [Days(T0 + 5 * MONTH), Days(12 * MONTH)]]
    ),
    average_over=switch({"regions": True}, average_over="region"),
    hazards_before=switch(hazards_before=True),
    placebo=switch(placebo=[Days(3 * MONTH)]),
)
_BOTH = {
    "truth": cohort_truth,
    "finish": _finish,
    "approximations": (
        Approximate(("cohort_width=yes",), "exposed before t0", 0.15),
        Approximate(("comparison=before",), "duration dependence"),
        Approximate(("interval=plain",), "ignore the smoothing bias", 0.05, terms="^hazard_"),
    ),
    "nulls": lambda call: (
        "t0|covariates|balance|cohort effect|selection bias" * (call.arguments.get("comparison") != "before")
    ),
    "reads_sample_size": lambda call: (
        "The bandwidths depend on how precise the data are."
        * (call.choice["bandwidth"] not in ("fixed", "none") or call.choice["given"] == "yes")
    ),
    "sizes": {"pilot": 60_000, "invariance": 30_000, "null": 6000, "samples": 25, "largest": 8_000_000},
}
_T0 = {"t0": Days(T0), "horizons": [Days(MONTH), Days(2 * MONTH)]}

POLICY_DISCONTINUITY = Estimator(
    name="policy_discontinuity",
    features={"design": "reform"},
    arguments=_T0,
    options=merged(
        _COHORTS,
        exposure={"column": option(exposed_at="exposed_at"), "reform": option(inflow="inflow")},
        ratio_interval=switch(ratio_interval="fieller"),
        enrolled_at={
            "no": option(),
            "column": option({"enrolment": True}, enrolled_at="enrolled_at"),
            "number": option(enrolled_at=Days(T0 + 4 * MONTH)),
        },
        proportional=switch(proportional=True, covariates=True),
    ),
    apart=[
        *SHARED_APART,
        Apart("exposure=reform", "calendar=none|open", "This register has its inflow as dates alone."),
        Apart("proportional=yes", "effects=yes", "The proportional model has one effect for all."),
        refused("comparison=before", "proportional=yes", "before", "proportional"),
        refused("comparison=before", "candidates=yes", "before", "candidates"),
        refused("comparison=before", "exits=competing", "before", "competing"),
        refused("comparison=before", "hazards_before=yes", "before", "hazards_before"),
        refused("t0=yes", "proportional=yes", "t0", "proportional"),
    ],
    headline="exit_difference",
    **_BOTH,
)
DYNAMIC_IV = Estimator(
    name="dynamic_iv",
    features={"design": "reform", "refusers": True},
    arguments=_T0 | {"offered_at": "exposed_at", "treated": "treated"},
    options=merged(
        _COHORTS,
        comparison={name: level for name, level in _COHORTS["comparison"].items() if name != "before"},
        rd_bandwidth=switch(rd_bandwidth=Days(4 * MONTH)),
    ),
    apart=[
        *SHARED_APART,
        refused("rd_bandwidth=yes", "average_over=yes", "rd_bandwidth", "average_over"),
        refused("rd_bandwidth=yes", "bandwidth=none", "rd_bandwidth", "bandwidth"),
    ],
    headline="effect",
    **_BOTH,
)
