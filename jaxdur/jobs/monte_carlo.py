"""Monte Carlo studies: estimators on many samples from a design whose truth is known."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxdur import limits
from jaxdur.api import estimators as public
from jaxdur.api.assembly import row_labels
from jaxdur.api.driver import Prepared, announce, describe_run, needs_device, prepare
from jaxdur.api.identity import deciding_settings, fingerprint, frame_hash
from jaxdur.api.registry import Estimator, find_estimator
from jaxdur.api.uncertainty import band_numbers
from jaxdur.engine import devices
from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.cluster.dispatch import workers_device
from jaxdur.engine.completion import complete
from jaxdur.engine.intervals import critical_value
from jaxdur.engine.progress import tell
from jaxdur.engine.ranges import Advance
from jaxdur.errors import DataError, DeviceError
from jaxdur.estimators.common import checks
from jaxdur.jobs.folder import locked
from jaxdur.results.labels import labelled
from jaxdur.results.panel import Panel
from jaxdur.results.result import Result
from jaxdur.simulate.designs import SampleDesign

if TYPE_CHECKING:
    from distributed import Client

_KEPT = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high"]
_FIRST_TRIES = 5
# An edit to a user's own design may show in only some samples.
_OWN_SAMPLES_HASHED = 16

Truth = Mapping[str, float] | Callable[[pd.DataFrame], ArrayLike] | None


class Layout(NamedTuple):
    """The rows that an estimator reports, as its first successful sample shows them."""

    keys: pd.DataFrame
    band: np.ndarray
    truth: np.ndarray
    level: float
    data_hash: str
    bases: dict[tuple[str, str], str]


@dataclass(frozen=True)
class Experiment:
    design: SampleDesign
    estimators: dict[str, dict[str, Any]]
    n: int
    samples: int
    seed: int
    truth: Truth
    warnings: tuple[str, ...] = ()
    grain = 1

    def __getstate__(self) -> dict[str, Any]:
        """A worker imports the design's module for itself, and may hold an older one."""
        return vars(self) | {"_sent_hash": vars(self).get("settings", {}).get("data_hash")}

    def _require_same_design(self) -> None:
        if (sent := vars(self).get("_sent_hash")) and sent != self._samples_hash():
            raise DataError(
                "The design draws other samples on a worker than here. Its module or a file that it reads has probably "
                "changed since the worker loaded it. Restart the workers, as with client.restart()."
            )
        vars(self).pop("_sent_hash", None)

    @property
    def arguments(self) -> dict[str, Any]:
        settings = {name: _plain(arguments) for name, arguments in self.estimators.items()}
        truth = dict(sorted(self.truth.items())) if isinstance(self.truth, Mapping) else self.truth and "(function)"
        return {"design": repr(self.design), "estimators": settings, "n": self.n, "seed": self.seed, "truth": truth}

    @cached_property
    def settings(self) -> dict[str, Any]:
        hashes = {
            "data_hash": self._samples_hash(),
            "labels_hash": fingerprint([frame_hash(layout.keys) for layout in self.layouts.values()]),
        }
        return deciding_settings({"estimator": "monte_carlo", "arguments": self.arguments, **hashes})

    def _samples_hash(self) -> str:
        """A design's `repr` need not show all that it draws from, such as a file."""
        if not isinstance(first := self._data(0), pd.DataFrame):
            return fingerprint([layout.data_hash for layout in self.layouts.values()])
        # A design that ignores its seed never draws the same sample twice, and can still be extended.
        if (digest := frame_hash(first)) != frame_hash(self._data(0)):
            return ""
        if type(self.design).__module__.startswith("jaxdur."):
            return digest
        return fingerprint([digest, *(frame_hash(self._data(sample)) for sample in range(1, _OWN_SAMPLES_HASHED))])

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.settings)

    @property
    def pieces(self) -> int:
        return self.samples

    def _seeds(self, sample: int) -> list[int]:
        return np.random.SeedSequence(self.seed, spawn_key=(sample,)).generate_state(2).tolist()

    def _prepared(self, name: str, data: pd.DataFrame, sample: int, on_host: bool = False) -> Prepared | DataError:
        """An error that is due to the sample is returned. One that any sample would meet is raised."""
        estimator, arguments = _split(self.estimators[name])
        if (bootstrap := estimator.check(arguments).bootstrap) is not None:
            arguments["bootstrap"] = replace(bootstrap, seed=self._seeds(sample)[1] + bootstrap.seed)
        try:
            return prepare(estimator, data, arguments, on_host)
        except DeviceError:
            raise
        except DataError as error:
            return error

    def _data(self, sample: int) -> pd.DataFrame:
        return self.design.sample(self.n, self._seeds(sample)[0])

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        return {name: self._layout(name) for name in self.estimators}

    def _layout(self, name: str) -> Layout:
        for sample in range(_FIRST_TRIES):
            if isinstance(prepared := self._prepared(name, self._data(sample), sample, on_host=True), Prepared):
                break
        else:
            raise DataError(f"Estimator {name!r} fails on the first {_FIRST_TRIES} samples: {prepared}")
        metadata = prepared.metadata
        # A chosen bandwidth differs from sample to sample, so it does not identify a row.
        chosen = ["bandwidth"] * isinstance(metadata["arguments"].get("bandwidth"), str)
        keys = pd.DataFrame(row_labels(prepared.analysis.blocks)).drop(columns=chosen, errors="ignore")
        truth = (
            self.design.truth(keys, metadata["estimator"], metadata["arguments"])
            if hasattr(self.design, "truth")
            else np.nan
        )
        if isinstance(self.truth, Mapping):
            truth = np.where(keys["term"].isin(self.truth), keys["term"].map(self.truth), truth)
        elif self.truth is not None:
            truth = self.truth(keys.copy())
        terms = keys["term"].unique()
        return Layout(
            keys=keys,
            band=band_numbers(prepared.analysis),
            truth=np.broadcast_to(np.asarray(truth, float), len(keys)),
            level=metadata["arguments"]["level"],
            data_hash=metadata["data_hash"],
            bases={k: base for k, base in prepared.analysis.bases.items() if any(f"{k[1]}[T." in t for t in terms)},
        )

    @property
    def rows(self) -> int:
        return len(_KEPT) * sum(len(layout.keys) for layout in self.layouts.values())

    def compute(self, first: int, last: int, advance: Advance) -> np.ndarray:
        self._require_same_design()
        columns = []
        for sample in range(first, last):
            data = self._data(sample)
            columns.append(np.concatenate([self._values(name, data, sample) for name in self.estimators]).ravel())
            advance(1)
        return np.array(columns).T

    def _comparable(self, name: str, data: pd.DataFrame, sample: int, on_host: bool = False) -> Prepared | DataError:
        """A coefficient against another base has the same name, and another true value."""
        if isinstance(prepared := self._prepared(name, data, sample, on_host), Prepared):
            for key, usual in self.layouts[name].bases.items():
                if (base := prepared.analysis.bases.get(key, usual)) != usual:
                    return DataError(
                        f"The base of {key[1]} was {base!r}, and in the first sample {usual!r}. Name a category that "
                        "every sample has, as in C(region, base='north')."
                    )
        return prepared

    def _values(self, name: str, data: pd.DataFrame, sample: int) -> np.ndarray:
        keys = self.layouts[name].keys
        if isinstance(prepared := self._comparable(name, data, sample), DataError):
            return np.full((len(keys), len(_KEPT)), np.nan)
        outputs = None if prepared.bootstrap is None else prepared.runner().run(0, prepared.pieces)
        table = prepared.finish(outputs).tidy().drop_duplicates(list(keys))
        return keys.merge(table, "left", on=list(keys)).reindex(columns=_KEPT).to_numpy(float)

    def run(self, checkpoints: Checkpoints | None, client: "Client | None") -> Result:
        cure = "Use fewer samples, or report fewer estimates."
        limits.require(self.rows * self.samples, limits.STORED_VALUES, "Samples × estimates", cure)
        device, settings = self._device(client), self.settings  # They go to the workers with the study.
        values = complete(self, self.samples, checkpoints, client, "Samples").reshape(-1, len(_KEPT), self.samples)
        pieces = np.split(values, np.cumsum([len(layout.keys) for layout in self.layouts.values()]))
        tables, warnings = [], list(self.warnings)
        for (name, layout), own in zip(self.layouts.items(), pieces, strict=False):
            tables.append(labelled({"estimator": name}, layout.keys).join(_performance(layout, own)))
            warnings += self._failure_warnings(name, own[:, 0], layout)
        table = pd.concat(tables, ignore_index=True)
        keys = list(dict.fromkeys(key for layout in self.layouts.values() for key in layout.keys))
        table = table[["estimator", *keys, *(name for name in table if name not in ("estimator", *keys))]]
        arguments: dict[str, Any] = self.arguments | {
            "samples": self.samples,
            "level": next(iter(self.layouts.values())).level,
            "bootstrap": None,
        }
        metadata = describe_run("monte_carlo", "Monte Carlo study", arguments, [], settings.get("data_hash", ""))
        metadata |= {"seed": self.seed, "device": device, "fingerprint": self.fingerprint}
        metadata["labels_hash"] = settings["labels_hash"]
        panels = [_panel(keys, "bias", 0.0), _panel(keys, "coverage", arguments["level"])]
        return Result(table, values[:, 0].T.copy(), {"rows_used": self.n, "warnings": warnings}, metadata, panels)

    def _device(self, client: "Client | None") -> str:
        """A device that is not there is an error before the first sample."""
        settings = [estimator.check(arguments) for estimator, arguments in map(_split, self.estimators.values())]
        kinds = dict.fromkeys(each.device for each in settings if needs_device(each))
        found = [workers_device(client, k) if client else devices.describe(devices.local_devices(k)) for k in kinds]
        return ", ".join(dict.fromkeys(found)) or devices.describe([])

    def _failure_warnings(self, name: str, estimates: np.ndarray, layout: Layout) -> list[str]:
        warnings = []
        if (failed := np.flatnonzero(np.isnan(estimates).all(axis=0))).size:
            first = self._comparable(name, self._data(int(failed[0])), int(failed[0]), on_host=True)
            reason = first if isinstance(first, DataError) else "it gave no estimate"
            warnings.append(
                f"{name} failed in {len(failed):,} of {self.samples:,} samples, which are left out. The first "
                f"time: {reason}"
            )
        if np.isnan(layout.truth).all():
            warnings.append(
                f"The design knows no true value for {name}, so it has no bias or coverage. Pass them as truth."
            )
        return warnings


def _panel(keys: list[str], measure: str, target: float) -> Panel:
    series = [key for key in ["estimator", *keys] if key not in ("time", "horizon")]
    shared = partial(Panel, kind=measure, y=measure, horizontal_lines=[target])
    if x := next((key for key in ("time", "horizon") if key in keys), None):
        return shared(x=x, x_label=x, y_label=measure.capitalize(), series=series, style="points")
    series = [key for key in series if key != "term"]
    return shared(x="term", x_label=measure.capitalize(), y_label="", series=series, style="forest")


def _performance(layout: Layout, values: np.ndarray) -> pd.DataFrame:
    """Each measure with its Monte Carlo error. `size` is how often the z-test rejects the true value."""
    estimate, error, low, high, band_low, band_high = (pd.DataFrame(values[:, k].T) for k in range(len(_KEPT)))
    truth, known = layout.truth, pd.Series(np.isfinite(layout.truth))
    # A band covers if it holds every true value along its curve.
    outside = ((band_low > truth) | (band_high < truth)).T.groupby(layout.band).transform("any").T
    squares = (estimate - estimate.mean()) ** 2
    measures = {
        "bias": estimate - truth,
        "mean_std_error": error,
        "coverage": ((low <= truth) & (high >= truth)).astype(float).where(low.notna() & high.notna() & known),
        "size": ((estimate - truth).abs() > critical_value(layout.level) * error)
        .astype(float)
        .where(error.notna() & estimate.notna() & known),
        "band_coverage": (~outside).astype(float).where(band_low.notna() & known),
    }
    columns = {"truth": truth, "samples": estimate.count(), "estimate": estimate.mean()}
    columns |= {"spread": estimate.std(), "spread_mc_error": squares.sem() / (2 * estimate.std())}
    for name, draws in measures.items():
        columns |= {name: draws.mean(), f"{name}_mc_error": draws.sem()}
    return pd.DataFrame(columns)


def _split(entry: dict[str, Any]) -> tuple[Estimator, dict[str, Any]]:
    return find_estimator(entry["estimator"]), {key: value for key, value in entry.items() if key != "estimator"}


def _plain(entry: dict[str, Any]) -> dict[str, Any]:
    estimator, arguments = _split(entry)
    return {"estimator": estimator.name} | estimator.chosen(estimator.recorded(estimator.check(arguments)))


def make_experiment(
    design: SampleDesign, estimators: Mapping[str, Mapping[str, Any]], n: int, samples: int, seed: int, truth: Truth
) -> Experiment:
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(isinstance(each, Mapping) for each in estimators.values())
    ):
        raise DataError(
            "estimators maps a name to its keywords, as in {'km': {'estimator': 'kaplan_meier', 'time': ...}}."
        )
    settings, warnings = {}, []
    for name, arguments in estimators.items():
        try:
            own = find_estimator(given := arguments.get("estimator", name)).name
            settings[name] = {**arguments, "estimator": own}
            _plain(settings[name])
        except DataError as error:
            raise DataError(f"estimators.{name}: {error}") from None
        if callable(given) and given is not getattr(public, own):
            warnings.append(
                f"estimators.{name}: your own function is not called. A study runs only jaxdur's estimators, so these "
                f"are the results of jaxdur.{own}. Put any changes to the data into where, or into the design."
            )
    if isinstance(truth, Mapping):
        truth = {term: checks.number()(value, f"truth.{term}") for term, value in truth.items()}
    elif truth is not None and not callable(truth):
        raise DataError("truth maps a term to its true value.")
    sizes = (
        checks.whole_number(2, limits.SIMULATED_ROWS)(n, "n"),
        checks.whole_number(2, limits.REPLICATES)(samples, "samples"),
    )
    return Experiment(design, settings, *sizes, checks.whole_number(0, 2**53)(seed, "seed"), truth, tuple(warnings))


def monte_carlo(
    design: SampleDesign,
    estimators: Mapping[str, Mapping[str, Any]],
    *,
    n: int,
    samples: int,
    seed: int = 0,
    truth: Truth = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
) -> Result:
    """Bias, spread, mean standard error, coverage and test size, each with its Monte Carlo error.

    Sample k depends only on the design, `n`, `seed` and k. The result's `replicates` hold each sample's estimates.

    Parameters
    ----------
    design
        One from `jaxdur.simulate`, or any object with `sample(n, seed)` and a `repr` that shows its settings.
    estimators
        For each name, an estimator's keywords, with the estimator itself (a function or its name) under "estimator".
    n, samples
        Spells in a sample, and the number of samples.
    truth
        True values by term, or a function from the table's rows to them. By default the design's own.
    checkpoint
        A folder in which finished samples are kept, so that the same call resumes or extends the study.
    client
        A Dask client, to spread the samples over its workers.
    """
    experiment = make_experiment(design, estimators, n, samples, seed, truth)
    if checkpoint is None:
        return announce(experiment.run(None, client))
    with locked(folder := Path(checkpoint).expanduser()):
        return announce(experiment.run(Checkpoints(folder, experiment.fingerprint, tell, experiment.settings), client))
