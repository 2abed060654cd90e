"""The options and the truth of dynamic_ipw."""

from functools import cache

import numpy as np

from tests.validation.calls import (
    BANDS,
    COMPETING,
    HEAPED,
    RARE,
    ROWS,
    SHARED,
    SHARED_APART,
    STOCK,
    Approximate,
    Days,
    Estimator,
    formula,
    merged,
    option,
    refused,
    switch,
)
from tests.validation.register import MONTH, outcome, start_after, with_new_luck

_FOLLOWED = 8 * MONTH


def _period(call):
    return call.in_days.get("period", call.register.step)


def dynamic_truth(call, people, table):
    """For the starters whom the register saw, with the treatment as they had it and as the comparison would have."""
    r, arguments, period = call.register, call.arguments, _period(call)
    competing, versus = "competing" in arguments, arguments.get("versus")
    # Where durations are whole periods, a period that is survived counts in full.
    extra = period if period == r.step else 0

    @cache
    def curves(group, start):
        own = people[(people.group == group) & (np.maximum(np.ceil((people.start + r.step) / period), 1) == start)]
        own = own[(own.start < own.seen_until) & (own.opened <= (start - 1) * period)]
        # Starters are few, so each gets several fates, lest the truth be less precise than the controls' curve.
        lives = max(len(people) // len(own), 1)
        own = with_new_luck(r, own.loc[own.index.repeat(lives)], start)
        own = own[own.start < outcome(r, own, np.inf, True)[0]]
        instead = np.inf
        if versus is not None:
            window = (start * period, np.inf) if versus == "waiting" else ((versus - 1) * period, versus * period)
            instead = start_after(r, own, *window)
        ends = period * (start + np.arange(arguments["horizon"]))
        values = {"size": len(own) / lives}
        for arm, begin in (("treated", own.start), ("untreated", instead)):
            time, wanted = outcome(r, own, begin, competing)
            values[f"survival_{arm}"] = (time > ends[:, None]).mean(axis=1)
            values[f"incidence_{arm}"] = (wanted & (time <= ends[:, None])).mean(axis=1)
            values[f"mean_{arm}"] = np.full(len(ends), np.minimum(time, ends[-1] + extra).mean() / r.unit_days)
        for effect, curve in (
            ("effect", "survival"),
            ("incidence_effect", "incidence"),
            ("restricted_mean_effect", "mean"),
        ):
            values[effect] = values[f"{curve}_treated"] - values[f"{curve}_untreated"]
        return values

    def true(row):
        starts = arguments["starts"] if row.term.startswith("average_") else [int(row.start)]
        each = [curves(row.get("group", 0), start) for start in starts]
        values = [own[row.term.removeprefix("average_")][int(row.horizon) - 1] for own in each]
        return np.average(values, weights=[own["size"] for own in each])

    return table.apply(true, axis=1)


def _finish(register, arguments):
    """Whole months need no period, if they are the unit."""
    if "period" not in arguments and not register.step == register.unit_days == MONTH:
        arguments["period"] = Days(MONTH)
    horizon = round(_FOLLOWED // arguments.get("period", MONTH))
    arguments |= {"covariates": formula(register), "starts": [1, 2], "horizon": max(horizon, 3)}
    return arguments | ({"censoring": formula(register)} if "censoring" in arguments else {})


DYNAMIC_IPW = Estimator(
    name="dynamic_ipw",
    features={"design": "dynamic", "changes_monthly": True, "baseline": "pieces"},
    arguments={"treated_at": "treated_at"},
    options=merged(
        SHARED,
        HEAPED,
        STOCK,
        ROWS,
        RARE,
        BANDS,
        COMPETING,
        effects=switch({"lock_in": True, "varied": True}),
        period={"month": option(), "quarter": option(period=Days(3 * MONTH))},
        method={
            "ipw": option(),
            "matching": option(method="matching"),
            "blocking": option(method="blocking", blocks=5),
        },
        versus={"never": option(), "later": option(versus=3), "waiting": option(versus="waiting")},
        censoring=switch({"drop_out": True}, censoring=True),
        pooled=switch(pooled=True),
        support={
            "default": option(),
            "trim": option(support="trim"),
            "minmax": option(support="minmax"),
            "none": option(support=None),
        },
        trim=switch(trim=[0.001, 0.95]),
    ),
    apart=[
        *SHARED_APART,
        refused("method=matching|blocking", "versus=later|waiting", "method", "versus"),
        refused("method=matching|blocking", "censoring=yes", "method", "censoring"),
        refused("method=matching|blocking", "exits=competing", "method", "competing"),
        refused("trim=yes", "support=minmax|none", "trim", "support"),
    ],
    truth=dynamic_truth,
    headline="average_effect",
    finish=_finish,
    approximations=(
        Approximate(("method=matching|blocking",), "biased by design"),
        # They take everyone to start when a period opens, which can even turn the sign of the first effect.
        Approximate(("method=matching|blocking",), "flatters the treatment", 2),
        # The end of observation and drop-out mix in shares that change from period to period.
        Approximate(("pooled=yes", "censoring=yes"), "only approximate", 0.1),
        Approximate(("rows=yes", "period=quarter"), "only approximate"),
    ),
    start_comes_first=True,
    widened="since their start",
)
