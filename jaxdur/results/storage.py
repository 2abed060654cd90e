"""The result file: a ZIP archive of JSON, Parquet and NumPy members, with no pickle. See docs/formats.md."""

import io
import json
import math
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxdur.errors import DataError, NewerFormat
from jaxdur.files import replacing
from jaxdur.results.metadata import Metadata
from jaxdur.results.panel import Panel

FORMAT = "jaxdur-result"
VERSION = 3


class Stored(NamedTuple):
    estimates: pd.DataFrame
    replicates: np.ndarray | None
    diagnostics: dict[str, Any]
    metadata: Metadata
    panels: list[Panel]
    covariance: np.ndarray | None


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:

        def save(name: str, values: np.ndarray, compression: int = zipfile.ZIP_STORED) -> None:
            entry = zipfile.ZipInfo(name)
            entry.compress_type = compression
            with archive.open(entry, "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)

        def encode(value: object) -> object:
            if isinstance(value, np.ndarray):
                mostly_zero = np.count_nonzero(value) < value.size / 2
                name = f"arrays/{len(archive.filelist)}.npy"
                save(name, value, zipfile.ZIP_DEFLATED if mostly_zero else zipfile.ZIP_STORED)
                return {"$array": name}
            if isinstance(value, pd.DataFrame):
                archive.writestr(name := f"tables/{len(archive.filelist)}.parquet", value.to_parquet(index=False))
                return {"$table": name}
            if isinstance(value, dict):
                return {"$dict": [[key, encode(item)] for key, item in value.items()]}
            if isinstance(value, list | tuple):
                return [encode(item) for item in value]
            value = value.item() if isinstance(value, np.generic) else value
            return {"$float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value

        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "estimates": encode(stored.estimates),
            "diagnostics": {key: encode(value) for key, value in stored.diagnostics.items()},
            "metadata": {key: encode(value) for key, value in stored.metadata.items()},
            "panels": [asdict(panel) for panel in stored.panels],
        }
        archive.writestr("result.json", json.dumps(manifest, indent=1, allow_nan=False, default=str))
        for name, values in (("replicates.npy", stored.replicates), ("covariance.npy", stored.covariance)):
            if values is not None:
                save(name, values)


def read(path: str | os.PathLike[str]) -> Stored:
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return _unpack(archive, os.fspath(path))
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, TypeError, AttributeError, pa.ArrowException):
        raise DataError(f"{os.fspath(path)} is not a saved jaxdur result, or it is damaged.") from None


def _unpack(archive: zipfile.ZipFile, name: str) -> Stored:
    manifest = json.loads(archive.read("result.json"))
    if manifest["format"] != FORMAT:
        raise KeyError("format")
    if manifest["version"] > VERSION:
        raise NewerFormat(f"{name} has format version {manifest['version']}, from a newer jaxdur. Upgrade to open it.")

    def decode(value: Any) -> Any:
        match value:
            case {"$table": member}:
                return pd.read_parquet(io.BytesIO(archive.read(member)))
            case {"$array": member}:
                with archive.open(member) as stream:
                    return np.lib.format.read_array(stream, allow_pickle=False)
            case {"$dict": pairs}:
                return {key: decode(item) for key, item in pairs}
            case {"$float": text}:
                return float(text)
            case list():
                return [decode(item) for item in value]
        return value

    def array(name: str) -> np.ndarray | None:
        if name not in archive.namelist():
            return None
        with archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    return Stored(
        estimates=decode(manifest["estimates"]),
        replicates=array("replicates.npy"),
        diagnostics={key: decode(value) for key, value in manifest["diagnostics"].items()},
        metadata=cast(Metadata, {key: decode(value) for key, value in manifest["metadata"].items()}),
        panels=[Panel(**panel) for panel in manifest["panels"]],
        covariance=array("covariance.npy"),
    )
