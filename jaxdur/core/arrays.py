"""Array types. A shape is written as in `Annotated[Array, "times replicates"]`, with "..." for any further axes."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray
Scalar = AnyArray | float


def namespace(array: AnyArray) -> ModuleType:
    """For functions that compute in NumPy when they are given NumPy arrays."""
    return np if isinstance(array, np.ndarray) else jnp
