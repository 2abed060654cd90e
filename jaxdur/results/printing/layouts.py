"""How each estimator's curves are laid out in print. Those that are not here print as a regression."""

from typing import Literal, NamedTuple


class Layout(NamedTuple):
    leads: dict[str, str]  # terms and their titles, in the order in which a reader wants them
    between: Literal["steps", "lines"] | None = None  # how a curve in time runs between its rows
    periods: bool = False  # whether rows are periods after each of the starts


LAYOUTS = {
    "kaplan_meier": Layout(
        {
            "incidence": "Cumulative incidence",
            "survival": "Survival",
            "median": "Median",
            "quantile": "Quantile",
            "restricted_mean": "Restricted mean",
            "incidence_difference": "Difference in incidence",
            "survival_difference": "Difference in survival",
            "median_difference": "Difference in medians",
            "restricted_mean_difference": "Difference in means",
        },
        between="steps",
    ),
    "kernel_hazard": Layout({"hazard": "Hazard"}, between="lines"),
    "bandwidth_search": Layout({"criterion": "Criterion"}),
    "dynamic_ipw": Layout(
        {
            "average_effect": "Average effect on survival",
            "average_restricted_mean_effect": "Effect on mean duration",
            "average_incidence_effect": "Average effect on incidence",
            "effect": "Effect on survival",
        },
        periods=True,
    ),
    "policy_discontinuity": Layout(
        {
            "exit_difference": "Effect on exit probability",
            "incidence_difference": "Effect on incidence",
            "hazard_difference": "Effect on the hazard at t0",
            "hazard_ratio": "Hazard ratio at t0",
            "proportional_effect": "Log hazard ratio (Weibull)",
            "placebo_exit_difference": "Placebo effect",
        }
    ),
    "dynamic_iv": Layout(
        {
            "effect": "Effect on exit probability",
            "incidence_effect": "Effect on incidence",
            "compliance": "Share who accept",
            "hazard_effect": "Effect on the hazard at t0",
            "rd_effect": "The same, by discontinuity",
            "naive_effect": "Accepters less refusers",
        }
    ),
}
