"""Whether replicates must be probed for coefficients that they cannot estimate, which takes a second search.

A replicate misses each unit with a chance of 37%. So it can lose a direction only if few units bear on that direction.
"""

import numpy as np

from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import dependent_within
from jaxdur.engine.problem import Cells, People

# Fewer than one replicate in 100,000 misses all of this many units.
_ENOUGH_UNITS = 12
# Units that have all the information in some direction have leverages that sum to one or more.
_MOST_OF_A_DIRECTION = 0.8


def rests_on_few_units(
    people: People, cells: Cells, values: Matrix, exits: np.ndarray, leverage: np.ndarray, group: np.ndarray
) -> bool:
    """The arrays are by cell. `leverage` is the most information in any direction that a cell has per unit of weight.

    `values` are the regressors at the `exits`, beside which the model has a constant for each `group`.
    """
    own = np.append(leverage, 0)[cells.index].sum(axis=1) * people.weight
    largest = np.argpartition(-own, min(_ENOUGH_UNITS, len(own) - 1))[:_ENOUGH_UNITS]
    repeated = np.repeat(own[largest], np.minimum(people.count[largest], _ENOUGH_UNITS).astype(int))
    if np.sort(repeated)[-_ENOUGH_UNITS:].sum() > _MOST_OF_A_DIRECTION:
        return True
    if people.shared_cluster is None:
        return False
    # If the exits of each of a dozen sets of clusters span all directions, at least a dozen clusters bear on each.
    for number in range(_ENOUGH_UNITS):
        weights = cells.totals(people.mass * (people.shared_cluster % _ENOUGH_UNITS == number)) * exits
        rows = np.flatnonzero(weights)
        if not len(rows) or dependent_within(values[rows], weights[rows], group[rows], np.arange(values.width)):
            return True
    return False
