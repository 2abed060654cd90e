"""Print how far analytic errors are from those of 4,000 refits, for every estimator, with and without clusters."""

import warnings

import numpy as np

import jaxdur as jd
from jaxdur.simulate import ClaimantTrial, Claims, Programme, Reform

SPELLS, OFFICES, REFITS = 6000, 300, 4000
TRIAL = {"treated": "treated", "covariates": "log(wage)", "grouped": 1}
COHORTS = {"t0": 182, "cohort_width": 28, "horizons": [14, 28, 56]}
DYNAMIC = {"treated_at": "treated_at", "covariates": "age + log(wage) + female", "starts": [1, 2], "horizon": 4}


def main() -> None:
    claims, trial = (design(offices=OFFICES).sample(SPELLS) for design in (Claims, ClaimantTrial))
    programme = Programme(offices=OFFICES).sample(SPELLS)
    reform = Reform(take_up=0.7).sample(10 * SPELLS).assign(office=lambda d: d.index % OFFICES)
    calls = [
        ("kaplan_meier", "", claims, {"at": [30, 180, 720], "restricted_mean": 365}),
        ("kaplan_meier", ", propensity", trial, {"at": [4, 20], "propensity": "treated ~ wage", "reference": 0}),
        ("kernel_hazard", "", claims, {"at": [30, 180, 720]}),
        ("mph", "", ClaimantTrial(frailty_variance=0, offices=OFFICES).sample(SPELLS), TRIAL),
        ("cox", "", trial, {"treated": "treated", "covariates": "log(wage)"}),
        ("dynamic_ipw", "", programme, DYNAMIC),
        ("policy_discontinuity", "", reform, COHORTS | {"exposed_at": "exposed_at"}),
        ("dynamic_iv", "", reform, COHORTS | {"offered_at": "exposed_at", "treated": "treated"}),
        ("iv_rank", "", trial, TRIAL | {"assigned": "assigned"}),
        (
            "two_stage_rank",
            "",
            ClaimantTrial(frailty_variance=0, offices=OFFICES).sample(SPELLS),
            TRIAL | {"assigned": "assigned"},
        ),
    ]
    print("| Estimator | Independent spells | Clusters |\n|---|---|---|")
    for name, variant, data, arguments in calls:
        cells = []
        for cluster in (None, "office"):
            fits = (
                getattr(jd, name)(data, time="time", event="event", cluster=cluster, bootstrap=b, **arguments)
                for b in (0, REFITS)
            )
            analytic, drawn = (fit.tidy().std_error.to_numpy() for fit in fits)
            cells.append(f"{np.min(analytic / drawn):.2f}–{np.max(analytic / drawn):.2f}")
        print(f"| `{name}`{variant} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.EstimationWarning)
    main()
