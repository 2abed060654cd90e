"""What makes two runs the same work: all that decides a number, or its place in the table. See docs/formats.md."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.estimators.common.analysis import Analysis

# More replicates or samples, other chunks or another device continue the same run.
_PASSING = ("device", "samples")
_PASSING_IN_BOOTSTRAP = ("replicates", "chunk_size")


def fingerprint(settings: object) -> str:
    """The order of keys counts. That of `given` orders the rows, and says which bandwidth is whose."""
    return hashlib.sha256(json.dumps(settings, default=str).encode()).hexdigest()


def deciding_settings(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """What a result depends on."""
    arguments = lasting(metadata["arguments"])
    if "estimators" in arguments:
        # A sample's errors depend on the number of its replicates.
        arguments["estimators"] = {
            name: lasting(each, ["chunk_size"]) for name, each in arguments["estimators"].items()
        }
    hashes = {key: metadata[key] for key in ("data_hash", "labels_hash") if metadata.get(key)}
    return {"estimator": metadata["estimator"], **arguments, **hashes}


def lasting(arguments: Mapping[str, Any], in_bootstrap: Iterable[str] = _PASSING_IN_BOOTSTRAP) -> dict[str, Any]:
    kept = {key: value for key, value in arguments.items() if key not in _PASSING}
    if kept.get("bootstrap") is not None:
        kept["bootstrap"] = {key: value for key, value in kept["bootstrap"].items() if key not in in_bootstrap}
    return kept


def labels_hash(analysis: Analysis) -> str:
    """Of what each row of the table is called, in order."""
    parts: list[object] = []
    for label, block in analysis.blocks:
        parts += [[*label, *map(str, label.values()), block.term, len(block.estimate), *block.index]]
        parts += map(_hash_of_column, block.index.values())
    return fingerprint(parts)


def frame_hash(frame: pd.DataFrame) -> str:
    return fingerprint([[str(name), _hash_of_column(column)] for name, column in frame.items()])


def _hash_of_column(values: Any) -> str:
    """Computed floats differ between machines in their last digits, which therefore do not count."""
    if (array := np.asarray(values)).dtype.kind == "f":
        with np.errstate(over="ignore"):
            content = np.where(np.isnan(array), np.nan, array).astype(np.float32).tobytes()
    elif array.dtype.kind in "biu" and not hasattr(values, "cat"):
        content = array.astype(np.int64).tobytes()
    else:
        order = list(getattr(getattr(values, "dtype", None), "categories", ()))
        content = repr([list(map(str, order)), array.tolist()]).encode()
    return hashlib.sha256(content).hexdigest()
