"""The designs by name, for job files and the command line."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Protocol, get_args

import pandas as pd

from jaxdur.errors import DataError, suggest
from jaxdur.simulate.claims import ClaimantTrial, Claims
from jaxdur.simulate.cohorts import Offer, Reform
from jaxdur.simulate.compliance import BonusExperiment
from jaxdur.simulate.dynamic import DynamicAssignment
from jaxdur.simulate.episodes import Episodes
from jaxdur.simulate.programme import Programme
from jaxdur.simulate.register import Register


class SampleDesign(Protocol):
    def sample(self, n: int, seed: int) -> pd.DataFrame: ...


DESIGNS: dict[str, type] = {
    "register": Register,
    "bonus-experiment": BonusExperiment,
    "dynamic-assignment": DynamicAssignment,
    "reform": Reform,
    "offer": Offer,
    "claims": Claims,
    "claimant-trial": ClaimantTrial,
    "programme": Programme,
    "episodes": Episodes,
}


def make_design(name: object, parameters: Mapping[str, object]) -> SampleDesign:
    """Parameters may be text, as on a command line."""
    wanted = str(name).lower().replace("-", "").replace("_", "")
    design = next((each for key, each in DESIGNS.items() if key.replace("-", "") == wanted), None)
    if design is None:
        raise DataError(f"Unknown design {name!r}. {suggest(str(name), DESIGNS)}")
    types = {field.name: field.type for field in fields(design)}
    for key in parameters.keys() - types.keys():
        raise DataError(f"The design {name} has no parameter {key!r}. {suggest(key, types)}")
    return design(**{key: _converted(value, types[key], key) for key, value in parameters.items()})


def _converted(value: Any, kind: object, key: str) -> bool | float | str:
    try:
        if kind is bool:
            return {"true": True, "false": False}[str(value).lower()]
        if kind is int:
            return int(str(value))
        return float(value) if kind is float or float in get_args(kind) else str(value)
    except (KeyError, TypeError, ValueError):
        wanted = "true or false" if kind is bool else "a whole number" if kind is int else "a number"
        raise DataError(f"The parameter {key} must be {wanted}, not {value!r}.") from None
