"""The public functions. Their signatures load without JAX or pandas, so that the command line starts at once."""

from jaxdur.api import estimators
from jaxdur.api.registry import ESTIMATORS

__all__ = ["ESTIMATORS", "estimators"]
