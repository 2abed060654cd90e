"""The options and the truth of cox, mph and the rank estimators."""

import re
from dataclasses import replace

import numpy as np

from tests.validation.calls import (
    HEAPED,
    OTHER_EXITS,
    RARE,
    ROWS,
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
from tests.validation.register import COEFFICIENTS, CUTS, FADES_AT, FOLLOW_UP, MONTH, WEIBULL_SHAPE, WINDOW

_CUTS = [Days(cut) for cut in CUTS]
_UNTIL = {
    "until": {
        "never": option(),
        "number": option({"ends": "window"}, treated_until=Days(WINDOW)),
        "column": option({"ends": "course"}, treated_until="treated_until"),
        "reached": option({"ends": "course", "planned_ends": False}, treated_until="treated_until"),
    }
}
_TREATMENTS = merged(
    _UNTIL,
    treatment={
        "start": option({"design": "dynamic"}, treated_at="treated_at"),
        "flag": option({"design": "fixed", "treatment_as": "flag"}, treated="treated"),
        "rows": option({"design": "dynamic", "treatment_as": "rows"}, treated="treated", id="id", entry="entry"),
        "two": option({"design": "dynamic", "bonus": True}, treated="bonus", treated_at="treated_at"),
    },
    drop_out=switch({"drop_out": True}),
)
_GROUPED = {
    "grouped": {
        "no": option(),
        "steps": option(grouped=True),
        "coarser": option({"exit_step": MONTH}, grouped=Days(MONTH)),
    }
}
_GROUPED_APART = [
    Apart("grouped=steps", "time=exact", "Exact times have no steps."),
    Apart("grouped=coarser", "time=months", "That is grouped=steps."),
]
_FRAILTY = {
    "frailty": {
        "no": option(),
        "gamma": option({"frailty": "gamma"}, frailty="gamma"),
        "points": option({"frailty": "two types"}, mass_points=2, restarts=2),
        "auto": option({"frailty": "two types"}, mass_points="auto", restarts=2),
    },
    "both_frailties": switch(frailty="gamma", restarts=2),
}
_BOTH_FRAILTIES = [
    refused("both_frailties=yes", "frailty=points|auto", "frailty", "mass_points"),
]
# No exit can lie in the piece between the last two cuts, which are within one step.
_PIECES = {
    "pieces": option({"baseline": "pieces"}, cuts=_CUTS),
    "merged": option({"baseline": "pieces"}, cuts=_CUTS, merge_empty=True),
}


def coefficient_truth(call, people, table):
    r, c = call.register, COEFFICIENTS

    def true(row):
        effect = r.effect_in(row.get("group", 0))
        if row.term in ("effect", "effect[treated_at]"):
            return effect / 2 if r.fades and row.start > 0 else effect
        if category := re.fullmatch(r"C\((\w+)\)\[(?:T\.)?(\w)\]", row.term):
            return c[category[1]]["abc012".index(category[2]) % 3]
        if row.term == "baseline_shape":  # Steps that are taken as exact distort it, and the result says so.
            return WEIBULL_SHAPE if "grouped" in call.arguments or not r.step else np.nan
        return {"x": c["x"], "boom": c["boom"], "effect[bonus]": c["bonus"]}.get(row.term, np.nan)

    return table.apply(true, axis=1)


def _finish_model(register, arguments):
    arguments = {"covariates": formula(register)} | arguments
    if isinstance(arguments.get("censor_at"), Days) and not register.open_spells:
        arguments["censor_at"] = Days(FOLLOW_UP)
    if arguments.get("grouped") is True:
        arguments["grouped"] = Days(register.step)
    if arguments.get("merge_empty") and register.step:
        arguments["cuts"] = [*arguments["cuts"], Days(CUTS[-1] + register.step / 2)]
    return arguments


def _chosen_by_sample_size(call):
    if call.arguments.get("mass_points") == "auto":
        return "BIC counts the exits."
    ranked = call.estimator.name != "mph"
    return "Whether ties matter depends on the errors." * (
        ranked and call.register.step > 0 and "grouped" not in call.arguments
    )


def _finish_stratified(register, arguments):
    """The strata take the place of the regions' coefficients, unless an option asks for those."""
    covariates = formula(replace(register, regions="covariates" in arguments))
    return _finish_model(register, arguments | {"covariates": covariates})


_EFFECT = "effect"
_TWO_ENDS = Apart("treatment=two", "until=number|column|reached", "treated_until would end the second treatment too.")
COX = Estimator(
    name="cox",
    features={"baseline": "pieces"},
    arguments={},
    options=merged(
        SHARED,
        HEAPED,
        STOCK,
        ROWS,
        RARE,
        OTHER_EXITS,
        _TREATMENTS,
        ties=switch(ties="breslow"),
        stratify=switch({"regions": True}, stratify="region"),
    ),
    apart=[*SHARED_APART, _TWO_ENDS],
    truth=coefficient_truth,
    headline=_EFFECT,
    finish=_finish_stratified,
    approximations=(Approximate(("ties=yes", "time=weeks|months"), "heavily tied"),),
    nulls=lambda call: "proportional hazards",
    reads_sample_size=lambda call: "Efron's rule counts tied people, as in R." * ("ties" not in call.arguments),
    sizes={"null": 3000},
)
MPH = Estimator(
    name="mph",
    features={},
    arguments={},
    options=merged(
        SHARED,
        STOCK,
        ROWS,
        RARE,
        OTHER_EXITS,
        _TREATMENTS,
        _GROUPED,
        _FRAILTY,
        cuts={"no": option(), **_PIECES},
        weibull=switch({"baseline": "weibull"}, baseline="weibull"),
    ),
    apart=[
        *SHARED_APART,
        *_GROUPED_APART,
        *_BOTH_FRAILTIES,
        _TWO_ENDS,
        refused("weibull=yes", "cuts=pieces|merged", "cuts", "baseline"),
    ],
    truth=coefficient_truth,
    headline=_EFFECT,
    finish=_finish_model,
    approximations=(Approximate(("grouped=no", "time=weeks|months"), "heavily tied"),),
    nulls=lambda call: (
        "no frailty"
        * (
            not call.register.frailty
            and "frailty" not in call.arguments
            and (call.register.step < 7 or "grouped" in call.arguments)
        )
    ),
    reads_sample_size=_chosen_by_sample_size,
    search_noise=lambda call: 1e-2 if call.register.frailty else 1e-4,
)

_TRIAL = merged(
    SHARED,
    ROWS,
    RARE,
    STOCK,
    _UNTIL,
    _GROUPED,
    exits=switch({"reasons": True}, event_value="job"),
    treatment={
        "flag": option({"treatment_as": "flag"}, treated="treated"),
        "start": option({"delayed": True}, treated_at="treated_at"),
        "rows": option({"delayed": True, "treatment_as": "rows"}, treated="treated", id="id", entry="entry"),
        "share": option({"delayed": True, "treatment_as": "share"}, treated_share="treated"),
    },
    censor_at={
        "implied": option(),
        "column": option(censor_at="censor_at"),
        "number": option(censor_at=Days(20 * MONTH)),
    },
    no_recensoring=switch(recensor=False),
    stratify=switch({"regions": True}, stratify="region"),
    hazard_ratio=switch(hazard_ratio=True),
    exact=switch(exact=True),
    cuts={"no": option(), **_PIECES},
)
_TRIAL_APART = [
    *SHARED_APART,
    *_GROUPED_APART,
    Apart(
        "calendar=open",
        "censor_at=implied|number",
        "Without dates, only a column says when each spell's observation ends.",
    ),
    refused("treatment=share", "cuts=pieces|merged", "treated_share", "cuts"),
    refused("treatment=share", "until=number|column|reached", "treated_share", "treated_until"),
    refused("treatment=share", "rows=yes", "treated_share", "rows"),
    refused("hazard_ratio=yes", "rows=yes", "hazard_ratio", "covariates"),
    *(refused("entry=yes", f"treatment={kind}", "entry") for kind in ("flag", "start", "rows", "share")),
]
_RANK_CAUTIONS = (
    Approximate(("no_recensoring=yes",), "Without recensoring"),
    Approximate(("time=months",), "end in one interval", 0.15),
    Approximate(("grouped=coarser",), "end in one interval", 0.15),
)


_RANKS = {
    "features": {"design": "trial", "effect": 1.3},
    "arguments": {"assigned": "assigned"},
    "truth": coefficient_truth,
    "headline": _EFFECT,
    "approximations": _RANK_CAUTIONS,
    "reads_sample_size": _chosen_by_sample_size,
    "search_noise": lambda call: 0.1,
    "has_step_score": True,
    "sizes": {
        "pilot": 15_000,
        "invariance": 8000,
        "replicates": 200,
        "null": 1500,
        "samples": 12,
        "largest": 2_500_000,
    },
}
TWO_STAGE_RANK = Estimator(
    name="two_stage_rank",
    finish=_finish_model,
    options=merged(_TRIAL, _FRAILTY),
    apart=[*_TRIAL_APART, *_BOTH_FRAILTIES],
    nulls=lambda call: "intention to treat",
    **_RANKS,
)
IV_RANK = Estimator(
    name="iv_rank",
    sized_keywords=("efficient", "degree"),  # The step's slope is measured across a standard error.
    finish=_finish_stratified,
    options=merged(
        _TRIAL,
        frailty=switch({"frailty": "gamma", "crossover": True}),
        effect_cuts=switch({"fades": True}, effect_cuts=Days(FADES_AT)),
        efficient={"no": option(), "yes": option(efficient=True), "degree": option(efficient=True, degree=1)},
        region=switch({"regions": True}, covariates=True),
        profile=switch(profile={"x": 0.5}),
    ),
    apart=[
        *_TRIAL_APART,
        refused("treatment=share", "effect_cuts=yes", "treated_share", "effect_cuts"),
    ],
    # Assignment and the hazard both depend on the region, so without strata the arms differ even with no effect.
    nulls=lambda call: "intention to treat" * (call.choice["region"] == "no"),
    **_RANKS,
)
