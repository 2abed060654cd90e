"""From a choice of options to a register and a call, and the options that all estimators share."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import jaxdur as jd
from tests.validation.covering import completed, covering
from tests.validation.recording import last_day, recorded
from tests.validation.register import MONTH, Register

DAYS_IN = {"days": 1, "weeks": 7, "months": 30.4375}


class Days(float):
    """A duration in a keyword, which is converted to the unit of the register."""


class Option(NamedTuple):
    features: dict
    arguments: dict


def option(features=None, /, **arguments):
    """The features of the register that an option needs, and its keywords."""
    return Option(features or {}, arguments)


def switch(features=None, /, **arguments):
    return {"no": option(), "yes": option(features, **arguments)}


class Apart(NamedTuple):
    """Levels that do not meet, written as "factor=level|level".

    With `refused`, jaxdur must refuse them in a message with those words. Otherwise `reason` says why no data fit both.
    """

    first: str
    second: str
    reason: str = ""
    refused: tuple[str, ...] = ()

    @property
    def pairs(self):
        return _combinations(self[:2])


class Approximate(NamedTuple):
    """One or two levels, written as in `Apart`, with which the method only approximates.

    The result may then miss the truth by a share of it, if it `says` so. `terms` may confine that to some terms.
    """

    levels: tuple[str, ...]
    says: str
    share: float = 0.35
    terms: str = ""


def _combinations(written):
    sides = [
        [(factor, level) for level in levels.split("|")] for factor, levels in (each.split("=") for each in written)
    ]
    return [frozenset(each) for each in product(*sides)]


def merged(*shared, **own):
    """The factors of an estimator: some that others have too, and its own."""
    return {factor: levels for each in (*shared, own) for factor, levels in each.items()}


def refused(first, second, *words):
    return Apart(first, second, refused=words)


SHARED = {
    "time": {
        "days": option(),
        "exact": option({"step": 0}),
        "weeks": option({"step": 7}),
        "months": option({"step": MONTH}),
    },
    "calendar": {
        "none": option(),
        "open": option({"open_spells": True}),
        "dates": option({"dates": True, "unit": 1}, origin="inflow"),
        "open weeks": option(
            {"dates": True, "open_spells": True, "unit": 7}, origin="inflow", unit="weeks", observed_until=last_day()
        ),
        "open months": option(
            {"dates": True, "open_spells": True, "unit": DAYS_IN["months"]},
            origin="inflow",
            unit="months",
            observed_until=last_day(),
        ),
    },
    "time_step": switch(time_step=True),
    "weights": switch({"sampled": True}, weights="weight"),
    "counts": switch({"counted": True}, counts="count"),
    "cluster": switch({"clusters": True}, cluster="office"),
    "by": switch({"groups": True}, by="group"),
    "where": switch({"strays": True}, where="belongs == 1"),
    "missing": switch({"holes": True}, missing="drop"),
    "level": switch(level=0.9),
    "bootstrap": {scheme: option(bootstrap=scheme) for scheme in ("poisson", "multinomial", "bayesian")},
}
SHARED_APART = [Apart("time=exact", "calendar=dates|open weeks|open months", "Dates are whole days.")]
HEAPED = {"heaped": switch({"heaped": True})}
STOCK = {"entry": switch({"stock": True}, entry="entry")}
ROWS = {"rows": switch({"changing": True}, id="id", entry="entry")}
RARE = {"rare": switch({"rare": True})}
BANDS = {"bands": switch(bands=True)}
OTHER_EXITS = {"exits": {"one": option(), "censored": option({"competing": True}, event_value="job")}}
COMPETING = {
    "exits": OTHER_EXITS["exits"] | {"competing": option({"competing": True}, event_value="job", competing="inactive")}
}


def formula(register):
    """All the covariates that matter."""
    r = register
    return " + ".join(
        ["x", *["boom"] * r.changing, *["C(town)"] * r.rare, *["C(region)"] * r.regions, *["age"] * r.ages]
    )


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """An estimator's part of the suite.

    `truth(call, people, table)` gives the true value of each row, or NaN. A sample must be able to show a bias of 5% in
    the `headline` term. `finish` adds the keywords that depend on several options. `nulls` gives a pattern for the
    names of the tests whose hypotheses hold if there is no effect.
    """

    name: str
    features: Mapping
    arguments: Mapping
    options: Mapping[str, Mapping[str, Option]]
    apart: list[Apart]
    truth: Callable
    headline: str
    finish: Callable = lambda register, arguments: arguments
    approximations: tuple[Approximate, ...] = ()
    has_no_truth: Callable = lambda call: ""
    nulls: Callable = lambda call: ""
    start_comes_first: bool = False
    # How many errors apart two searches may end.
    search_noise: Callable = lambda call: 1e-4
    has_step_score: bool = False
    # The reason, for a call in which whole weights and counts may give different estimates.
    reads_sample_size: Callable = lambda call: ""
    # Keywords whose last step reads the sample size. Weights and counts are compared without them.
    sized_keywords: tuple[str, ...] = ()
    # Words of the note that a test has widened the model. Counts make a sample larger, and so may tip that test.
    widened: str | None = None
    sizes: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def _factors(self):
        return {factor: list(levels) for factor, levels in self.options.items()}

    @cached_property
    def _apart(self):
        return {pair for each in self.apart for pair in each.pairs}

    @cached_property
    def calls(self):
        loose = [levels for each in self.approximations if not each.terms for levels in _combinations(each.levels)]
        choices = covering(self._factors, self._apart, loose)
        return [self.call(choice, number) for number, choice in enumerate(choices)]

    @cached_property
    def refusals(self):
        """The plainest call with each refused pair."""
        pairs = [(each, pair) for each in self.apart if each.refused for pair in each.pairs]
        choices = [completed(dict(sorted(pair)), self._factors, self._apart - {pair}) for _, pair in pairs]
        return [
            replace(self.call(choice, len(self.calls) + k), refused=each.refused)
            for k, ((each, _), choice) in enumerate(zip(pairs, choices, strict=True))
        ]

    def call(self, choice, number):
        features, arguments = dict(self.features), {"time": "time", "event": "event", **self.arguments}
        for factor, levels in self.options.items():
            features |= levels[choice[factor]].features
            arguments |= levels[choice[factor]].arguments
        return Call(self, number, choice, Register(**features), arguments)


@dataclass(frozen=True)
class Call:
    estimator: Estimator
    number: int
    choice: dict
    register: Register
    stated: dict
    refused: tuple[str, ...] = ()

    def __str__(self):
        return f"{self.estimator.name}-{self.number}"

    @property
    def chosen(self):
        """The options that are not the first of their factor."""
        options = self.estimator.options
        return ", ".join(f"{k}={level}" for k, level in self.choice.items() if level != next(iter(options[k])))

    def allowance(self, fit, term=""):
        """The share of the truth by which this call may miss it, given what its result says."""
        said = " ".join(fit.diagnostics["warnings"] + fit.diagnostics.get("notes", []))
        applying = [
            each.share
            for each in self.estimator.approximations
            if each.says in said
            and re.search(each.terms, term)
            and any(levels <= set(self.choice.items()) for levels in _combinations(each.levels))
        ]
        return max(applying, default=0)

    @cached_property
    def in_days(self):
        arguments = dict(self.stated)
        if arguments.get("time_step"):
            arguments["time_step"] = Days(self.register.step)
        return self.estimator.finish(self.register, arguments)

    @cached_property
    def arguments(self):
        def converted(value):
            if isinstance(value, list):
                return list(map(converted, value))
            return value / self.register.unit_days if isinstance(value, Days) else value

        return {name: converted(value) for name, value in self.in_days.items()}

    def data(self, people):
        return recorded(self.register, people, self.estimator.start_comes_first)

    def fit(self, data, replicates=0, **changes):
        """A change to None takes the keyword out."""
        arguments = {
            name: value
            for name, value in (self.arguments | changes).items()
            if name not in changes or value is not None
        }
        scheme = arguments.pop("bootstrap")
        bootstrap = jd.Bootstrap(replicates, scheme=scheme) if replicates else 0
        return getattr(jd, self.estimator.name)(data, bootstrap=bootstrap, **arguments)

    def days(self, durations):
        """From the result's unit."""
        return (durations * self.register.unit_days).round(6)
