"""A population with potential outcomes. It shares no code with jaxdur.

Time is in days, and continuous. A spell ends when its integrated hazard reaches the person's own exponential draw, so
the same person has a duration under every treatment. `recording` turns one of those into a user's file.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, ndtr

FIRST_DAY = pd.Timestamp("2018-01-01")
MONTH = 28  # so that days, weeks and months all divide the durations below
FOLLOW_UP = 12 * MONTH
LAST_DAY = 20 * MONTH
REFORM_DAY = LAST_DAY - 3 * MONTH
T0 = 4 * MONTH
CUTS = (3 * MONTH, 6 * MONTH)
FADES_AT = 2 * MONTH
WINDOW = 6 * MONTH
COHORT_WIDTH = 14
WEIBULL_SHAPE = 1.3
COEFFICIENTS = {"x": 0.5, "boom": 0.4, "bonus": 0.4, "town": (0.0, 0.3, -0.4), "region": (0.0, 0.4, -0.3), "age": -0.01}
NOISE = [f"noise{k}" for k in range(20)]
_EXIT_RATE = 0.004
_NEVER = 5000.0
_TOWN_EAGERNESS = np.array([0, 0.5, -0.5])
OTHER_EXIT_RATE = 1 / 700


@dataclass(frozen=True, kw_only=True)
class Register:
    """Each feature switches on by itself.

    The `design` says who is treated when: "none"; "fixed", from the start, by the covariates; "dynamic", at any time,
    by the covariates; "trial", by a random offer that those with good prospects refuse; "reform", on one date.
    """

    design: str = "none"
    effect: float = 1.0  # on the log hazard
    # The hazard
    baseline: str = "constant"  # or "pieces" or "weibull"
    frailty: str | None = None  # or "gamma" or "two types"
    heaped: bool = False  # no exits at weekends, and many at the end of a month
    changing: bool = False  # the covariate boom changes twice
    changes_monthly: bool = False
    rare: bool = False  # towns matter, and one of them is small
    regions: bool = False  # regions matter, also for assignment
    ages: bool = False  # age matters
    groups: bool = False  # the second group has a lower hazard and a smaller effect, unless there is no effect at all
    clusters: bool = False  # people in an office have like prospects and choices
    offices: int | None = None  # by default one for every ten people
    noise: bool = False  # twenty more covariates, which matter for nothing
    competing: bool = False
    # The treatment
    lock_in: bool = False  # it lowers the hazard in its first month
    varied: bool = False  # its effect depends on x
    fades: bool = False  # its effect halves at FADES_AT
    ends: str | None = None  # at "window" for all, or after each person's own "course"
    bonus: bool = False  # a second treatment, from the start
    delayed: bool = False  # in a trial, it starts during the spell
    crossover: bool = False  # in a trial, some controls take it
    refusers: bool = False  # in a reform, those with good prospects decline, or without an effect anyone
    enrolment: bool = False  # in a reform, a programme with a further effect follows
    wide_cohorts: bool = False
    # What is seen, and how it is written down
    step: int = 1  # in days, or 0 for continuous time
    exit_step: int = 0  # a coarser one for exits alone
    unit: float | None = None  # of the durations, in days. By default the step
    dates: bool = False
    open_spells: bool = False  # observation ends on LAST_DAY, and not at FOLLOW_UP
    stock: bool = False
    one_opening: bool = False  # in a reform, the first cohort is seen whole, and the others after a month
    drop_out: bool = False  # depends on x
    sampled: bool = False  # with a chance that depends on the outcome and the treatment
    counted: bool = False  # people who are alike share a row
    strays: bool = False  # rows that belong to another population
    holes: bool = False
    planned_ends: bool = True  # a course's end is written down even if the spell did not reach it
    reasons: bool = False  # exits have labels
    treatment_as: str = "start"  # or "rows", "share" or "flag"

    @property
    def unit_days(self):
        return self.unit or self.step or 1

    def down(self, days):
        """What is not an exit happens between two steps."""
        return np.floor(days / self.step) * self.step if self.step else days

    def up(self, days):
        return np.ceil(days / self.step) * self.step if self.step else days

    def effect_in(self, group):
        return self.effect * (1 - 0.2 * group)


def population(register, n, seed):
    """One row a person, with all that decides their spell. A `start` of infinity is never."""
    rng, r = np.random.default_rng(seed), register
    office = rng.integers(0, r.offices or n // 10, n)

    def normal():
        """Alike within offices, if there are clusters."""
        shared = 0.2 * r.clusters
        return shared**0.5 * rng.normal(size=office.max() + 1)[office] + (1 - shared) ** 0.5 * rng.normal(size=n)

    luck, choice, timing = normal(), normal(), ndtr(normal())
    frailties = {None: np.ones(n), "gamma": rng.gamma(2, 0.5, n), "two types": rng.choice([0.4, 1.6], n)}
    changes = np.sort(rng.uniform(MONTH, FOLLOW_UP, (2, n)), axis=0)
    changes = changes // MONTH * MONTH if r.changes_monthly else r.down(changes)
    people = pd.DataFrame(
        {
            "office": office,
            "x": rng.integers(-2, 3, n) / 2,
            "age": rng.integers(20, 61, n),
            "group": rng.integers(0, 2, n) * r.groups,
            "town": rng.choice(3, n, p=[0.7, 0.29, 0.01]) * r.rare,
            "region": rng.integers(0, 3, n) * r.regions,
            "boom": rng.integers(0, 2, n) * r.changing,
            "first_change": changes[0] if r.changing else np.inf,
            "second_change": changes[1] if r.changing else np.inf,
            "bonus": rng.integers(0, 2, n) * r.bonus,
            "frailty": frailties[r.frailty],
            "draw": -log_ndtr(luck),
            "inflow": _inflow(r, rng, timing),
            "course": r.up(rng.uniform(3 * MONTH, 10 * MONTH, n)),
            "enrolment": T0 + r.up(rng.uniform(MONTH, 7 * MONTH, n)) if r.enrolment else np.inf,
            "other_exit": r.up(rng.exponential(1 / OTHER_EXIT_RATE, n)) if r.competing else np.inf,
            "opened": r.down(rng.uniform(-T0, T0, n)) if r.stock else 0.0,
            "sampling": rng.random(n),
        }
    )
    if r.one_opening:
        people["opened"] = np.minimum(REFORM_DAY - T0 - people.inflow, MONTH)
    ends = LAST_DAY - people.inflow if r.open_spells else np.full(n, float(FOLLOW_UP))
    leaves = r.up(rng.exponential(400, n) * np.exp(-0.8 * people.x)) if r.drop_out else np.inf
    people = people.assign(limit=ends, seen_until=np.minimum(ends, leaves))
    people = people.assign(**_treatment(r, people, rng, luck, choice))
    return people.assign(**{name: normal() for name in NOISE if r.noise})


def with_new_luck(register, people, seed):
    """The same people, with other draws for when they leave."""
    draw, other = np.random.default_rng([seed, 1]).exponential(size=(2, len(people)))
    other = register.up(other / OTHER_EXIT_RATE) if register.competing else np.inf
    return people.reset_index(drop=True).assign(draw=draw, other_exit=other)


def _inflow(r, rng, timing):
    if r.design != "reform":
        lattice = max(r.step, r.exit_step * r.dates, 1)
        return np.floor(timing * (LAST_DAY - T0) / lattice) * lattice
    # Most are in the cohorts that the reform reaches at T0, and a month and three months later.
    later = np.searchsorted([0.3, 0.5, 0.55, 0.75, 0.85, 0.9, 0.95], timing)
    spread = r.down(rng.uniform(0, COHORT_WIDTH, len(timing))) * r.wide_cohorts
    return REFORM_DAY - T0 - MONTH * later + spread


def _treatment(r, people, rng, luck, choice):
    n, town = len(people), _TOWN_EAGERNESS[people.town]
    if r.design == "fixed":
        return {"start": np.where(ndtr(choice) < expit(0.9 * people.x + town), 0, np.inf)}
    if r.design == "dynamic":
        return {"start": _start(r, people, -log_ndtr(choice), 0)}
    if r.design == "trial":
        wants = 0.7 * choice - 0.7 * luck - 0.5 * np.log(people.frailty)
        assigned = rng.random(people.office.max() + 1)[people.office] if r.clusters else rng.random(n)
        assigned = assigned < np.array([0.5, 0.35, 0.65])[people.region]
        takes = np.where(assigned, wants > -1.3, (wants > 1.5) & r.crossover)
        start = r.down(rng.exponential(MONTH / 2, n)) if r.delayed else 0
        return {"assigned": 1 * assigned, "start": np.where(takes, start, np.inf)}
    if r.design == "reform":
        exposure, accepts = REFORM_DAY - people.inflow, (choice - people.x * bool(r.effect) > -1) | (not r.refusers)
        # An exit in the step that ends at the exposure is already a treated one.
        return {"exposure": exposure, "accepts": 1 * accepts, "start": np.where(accepts, exposure - r.step, np.inf)}
    return {"start": np.inf}


def _start_rates(people, low, high):
    edges = np.column_stack(
        [np.zeros(len(people)), people.first_change, people.second_change, np.full(len(people), _NEVER)]
    )
    edges = edges.clip(low, min(high, _NEVER))
    return edges, 0.003 * np.exp(
        _column(_TOWN_EAGERNESS[people.town] - 0.6 * people.x) + 0.5 * _boom(people, edges[:, :-1])
    )


def _start(r, people, draw, low):
    start = _reaching(draw, *_start_rates(people, low, np.inf))
    return np.where(start < _NEVER, r.down(start), np.inf)


def start_after(register, people, low, high):
    """When each person would have started, had they waited until `low` and then started before `high`."""
    edges, rates = _start_rates(people, low, high)
    chance = -np.expm1(-(np.diff(edges, axis=1) * rates).sum(axis=1))
    return _start(register, people, -np.log1p(-chance * np.random.default_rng(0).random(len(people))), low)


def _column(values):
    return np.asarray(values, float).reshape(-1, 1)


def _boom(people, days):
    flipped = (days >= _column(people.first_change)) & (days < _column(people.second_change))
    return 1 * (flipped != _column(people.boom))


def treatment_end(register, people, start):
    return {None: np.inf, "window": WINDOW, "course": start + people.course.to_numpy()}[register.ends] + np.zeros(
        len(people)
    )


def hazard(register, people, start, days):
    """[people, days]: just after each of `days`, apart from the calendar and a Weibull's shape."""
    r, c, since = register, COEFFICIENTS, days - _column(start)
    index = c["x"] * people.x + np.array(c["town"])[people.town] + np.array(c["region"])[people.region]
    index += c["bonus"] * people.bonus + c["age"] * (people.age - 40) * r.ages - 0.3 * people.group * bool(r.effect)
    effect = _column(r.effect_in(people.group) * (1 + 0.4 * people.x * r.varied)) * np.where(
        r.fades & (days >= FADES_AT), 0.5, 1
    )
    effect = (
        np.where(r.lock_in & (since < MONTH), -effect / 2, effect)
        + (days >= _column(people.enrolment - r.step)) * r.effect
    )
    acts = (since >= 0) & (days < _column(treatment_end(r, people, start)))
    level = np.array([1.2, 0.7, 1.0])[np.searchsorted(CUTS, days, "right")] if r.baseline == "pieces" else 1
    index = _column(index) + c["boom"] * _boom(people, days) + np.where(acts, effect, 0)
    return _EXIT_RATE * level * _column(people.frailty) * np.exp(index)


@cache
def _working_time():
    """How much of the hazard has passed by the end of each day of the calendar."""
    days = pd.date_range(FIRST_DAY, periods=LAST_DAY + int(_NEVER) + 2)
    weight = (days.day_of_week < 5) * np.where(days + pd.offsets.BMonthEnd(0) == days, 5.0, 1.0)
    # The trace on closed days keeps the function invertible.
    return np.cumsum(weight / weight.mean() + 1e-9)


def _reaching(draw, edges, rates):
    """When a rate that is constant between `edges` has added up to each `draw`."""
    total = np.cumsum(np.diff(edges, axis=1) * rates, axis=1)
    rows, piece = np.arange(len(draw)), np.minimum((total < _column(draw)).sum(axis=1), rates.shape[1] - 1)
    return np.minimum(edges[rows, piece + 1] - (total[rows, piece] - draw) / rates[rows, piece], edges[:, -1])


def duration(register, people, start):
    """Until the exit under study, had each person started the treatment at `start`."""
    r, start = register, np.broadcast_to(np.asarray(start, float), len(people))
    breaks = [0, _NEVER, start, *CUTS * (r.baseline == "pieces"), *[FADES_AT] * r.fades, *[start + MONTH] * r.lock_in]
    breaks += [people.first_change, people.second_change] * r.changing + [people.enrolment - r.step] * r.enrolment
    breaks += [treatment_end(r, people, start)] * bool(r.ends)
    edges = np.sort(np.column_stack(np.broadcast_arrays(*breaks)).clip(0, _NEVER), axis=1)
    rates, inflow = hazard(r, people, start, edges[:, :-1]), _column(people.inflow)
    calendar, shape = np.arange(len(_working_time())), WEIBULL_SHAPE if r.baseline == "weibull" else 1
    passed = np.interp(inflow, calendar, _working_time())
    if r.heaped:
        edges = np.interp(inflow + edges, calendar, _working_time()) - passed
    days = T0 * (_reaching(people.draw.to_numpy(), T0 * (edges / T0) ** shape, rates) / T0) ** (1 / shape)
    return np.interp(days + passed[:, 0], _working_time(), calendar) - inflow[:, 0] if r.heaped else days


def outcome(register, people, start, competing):
    """Complete spells on the register's steps: when each ends, and whether by the exit under study."""
    wanted = register.up(duration(register, people, start))
    other = people.other_exit.to_numpy() if competing else np.inf
    return np.minimum(wanted, other), wanted <= other
