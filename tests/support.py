"""Ways into an estimator's statistic, to compare it with its twin at weights other than the observed ones."""

import numpy as np

from jaxdur.api import ESTIMATORS
from jaxdur.api.driver import prepare
from jaxdur.engine.runner import evaluate


def at_weights(name, data, weights, /, **arguments):
    """What a replicate with these row weights would be."""
    fit, *_ = prepare(ESTIMATORS[name], data, {"bootstrap": 2, **arguments}).analysis.fits
    outputs = np.concatenate([evaluate(part, weights) for part in fit.sample.parts])[:, None]
    return (fit.combine(outputs) if fit.combine else outputs)[:, 0]


def rows(fit, term, **index):
    table = fit.tidy()
    table = table[table.term == term]
    for name, value in index.items():
        table = table[table[name] == value]
    return table.reset_index(drop=True)
