"""What jaxdur raises and warns with."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data or the arguments cannot give an estimate. The message says where and what to do."""


class NewerFormat(DataError):
    """A stored file is from a later release. It is not damaged, so it must be left alone."""


class Conflict(DataError):
    """Stored work is from other data or settings, and has been left alone."""


class DeviceError(DataError):
    """This process cannot compute on the device that was asked for, whatever the data are."""


class ClusterError(ConnectionError):
    """The cluster cannot do the work, whichever analysis it is."""


class EstimationWarning(UserWarning):
    """The estimate was computed, but something about it needs the reader's attention."""


def did_you_mean(name: str, known: Iterable[object]) -> str:
    """A question about the nearest known name, with a space after it. It is empty if none is near."""
    lowered = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.5)
    return f"Did you mean {lowered[nearest[0]]!r}? " if nearest else ""


def suggest(name: str, known: Iterable[object], most: int = 20) -> str:
    """The end of a message about an unknown name: the nearest known one, then the choices."""
    names = [str(item) for item in known]
    listed = ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
    return f"{did_you_mean(name, names)}The choices are: {listed}."


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}" + ("" if f"{count:.0f}" == "1" else "s")
