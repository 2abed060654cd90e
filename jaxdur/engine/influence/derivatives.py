"""Influence functions by JAX's differentiation, for a statistic that has no formula for them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.engine.compiling import program
from jaxdur.engine.influence.slopes import AtCells, Slopes
from jaxdur.engine.influence.sums import unit_links
from jaxdur.engine.problem import Part, People, Statistic


@program(0)
def _pulled_back(statistic: Statistic, arrays: Any, weights: Array, output: Array) -> Array:
    return jax.grad(lambda point: statistic(arrays, point[:, None])[0][output, 0])(weights)


@program(0)
def _pushed_forward(statistic: Statistic, arrays: Any, weights: Array, change: Array) -> Array:
    """As the transpose of the reverse derivative, which a custom rule may be the only one to define."""
    values, pull_back = jax.vjp(lambda point: statistic(arrays, point[:, None])[0][:, 0], weights)
    return jax.vjp(pull_back, jnp.zeros_like(values))[1]((change,))[0]


def differentiated(part: Part, mass: np.ndarray) -> Slopes:
    """For a few outputs, whose derivatives are held whole."""

    def select(outputs: np.ndarray) -> AtCells:
        weights = part.cells.totals(mass)
        values = np.array([_pulled_back(part.statistic, part.arrays, weights, k) for k in part.outputs[outputs]])
        return lambda cells: values[:, cells].T

    return Slopes(part.cells, len(part.outputs), select)


def covariance_by_products(part: Part, people: People) -> np.ndarray:
    """One column at a time, so that memory holds the influence on one estimate only."""
    (links,), weights, columns = unit_links(people, [part.cells]), part.cells.totals(people.mass), []
    for output in part.outputs:
        slopes = np.asarray(_pulled_back(part.statistic, part.arrays, weights, output))
        change = links.T @ (links @ slopes)
        columns.append(np.asarray(_pushed_forward(part.statistic, part.arrays, weights, change))[part.outputs])
    return (np.array(columns) + np.transpose(columns)) / 2
