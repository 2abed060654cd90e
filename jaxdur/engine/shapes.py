"""Padding to a few sizes, so that data of a similar size share a compiled program."""

import numpy as np


def bucket(size: int, least: int = 128, steps: int = 2) -> int:
    """The next of 128, 256, 512, 768, 1024, 1536, ...: powers of two, and from 512 on `steps` from one to the next."""
    power = max(least, 1 << max(size - 1, 0).bit_length())
    step = power // (2 * steps) if power > max(least, 512) else power
    return max(-(-size // step), 1) * step


def pad(values: np.ndarray, length: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or by repeating the last row."""
    padded = np.empty((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    if length > len(values):
        padded[len(values) :] = values[-1] if fill is None else fill
    return padded
