"""Simulated data with known answers. Each design is a frozen dataclass with a `sample(n, seed)` method."""

from jaxdur.simulate.claims import ClaimantTrial, Claims
from jaxdur.simulate.cohorts import Offer, Reform
from jaxdur.simulate.compliance import BonusExperiment
from jaxdur.simulate.dynamic import DynamicAssignment
from jaxdur.simulate.episodes import Episodes
from jaxdur.simulate.programme import Programme
from jaxdur.simulate.register import Register

__all__ = [
    "BonusExperiment",
    "ClaimantTrial",
    "Claims",
    "DynamicAssignment",
    "Episodes",
    "Offer",
    "Programme",
    "Reform",
    "Register",
]
