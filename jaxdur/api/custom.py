"""The engine, for a statistic of your own."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdur.api.driver import Prepared, announce, describe_run
from jaxdur.api.statistic import Batched, outputs_for, without_jit
from jaxdur.data.roles import Role
from jaxdur.data.schema import Schema
from jaxdur.data.source import Raw, Source
from jaxdur.data.spells import read_counts, read_weights
from jaxdur.data.table import Table
from jaxdur.engine import devices
from jaxdur.engine.compiling import program
from jaxdur.engine.compiling.narrow_copies import without_narrow_copies
from jaxdur.engine.design import design_warnings, straddling_rows
from jaxdur.engine.influence.derivatives import covariance_by_products
from jaxdur.engine.problem import Cells, Part, People, Sample
from jaxdur.engine.runner import evaluate
from jaxdur.engine.settings import Bootstrap
from jaxdur.errors import DataError, suggest
from jaxdur.estimators.common import checks
from jaxdur.estimators.common.analysis import Analysis, Block, Fit
from jaxdur.results.panel import Panel
from jaxdur.results.result import Result

if TYPE_CHECKING:
    from distributed import Client


def bootstrap(
    statistic: Callable[[Any, jax.Array], Any],
    arrays: Any,
    bootstrap: int | Bootstrap = 999,
    *,
    weights: Any = None,
    counts: Any = None,
    units: int | None = None,
    terms: Sequence[str] | None = None,
    level: float = 0.95,
    precision: str = "float64",
    device: str | None = None,
    client: "Client | None" = None,
) -> Result:
    """Bootstrap a JAX function of some arrays and one weight per unit.

    Parameters
    ----------
    statistic
        `statistic(arrays, weights)` returns `(estimates, ok)`, or the estimates alone. It must work under `jit` and
        `vmap`. A replicate fails where `ok` is false or an estimate is not finite.
    arrays
        An array, a pytree of arrays, or a numeric pandas DataFrame, which is passed on as a dict of columns.
    bootstrap
        A number of replicates or a Bootstrap, whose `cluster` and `strata` are arrays, or keys of `arrays`.
    weights, counts
        Sampling weights and frequencies, as arrays or keys of `arrays`.
    units
        The number of weights. By default the length that the arrays share.
    terms
        A name for each estimate. If the statistic returns a mapping, a term that is one of its keys names that value.
    level, precision, device, client
        As for the estimators.
    """
    settings = checks.bootstrap(bootstrap, "bootstrap") or Bootstrap(0)
    arguments = _arguments(level, precision, device)
    arguments["bootstrap"] = asdict(settings) | {key: _name_of(getattr(settings, key)) for key in ("cluster", "strata")}
    design = {"weights": weights, "counts": counts, "cluster": settings.cluster, "strata": settings.strata}
    with without_narrow_copies():
        problem = _problem(statistic, arrays, design, units, terms, arguments["device"])
        prepared = problem.prepared("bootstrap", "Bootstrap", arguments, settings, None)
        if client is not None:
            here = _on_trial(problem.part, problem.people.mass, arguments["device"])
            check = partial(_require_same_statistic, problem.part, problem.people.mass, here, arguments["device"])
            prepared = replace(prepared, check=check)
        result = prepared.run(client=client)
    return announce(result)


def _on_trial(part: Part, mass: np.ndarray, device: str | None) -> np.ndarray:
    """Also under uneven weights, since a setting such as a cap on them leaves the estimate itself alone."""
    with devices.computing_on(devices.local_devices(device)[0]):
        return np.array([evaluate(part, mass * each) for each in (1, np.arange(len(mass)) % 7)])


def _require_same_statistic(part: Part, mass: np.ndarray, here: np.ndarray, device: str | None) -> None:
    """A worker imports the statistic's module for itself, with the variables that the file gives it."""
    if not np.allclose(_on_trial(part, mass, device), here, rtol=1e-6, atol=1e-12, equal_nan=True):
        raise DataError(
            "The statistic gives another estimate on a worker than here. It probably reads a variable that was "
            "changed after its module was imported. Pass that value in arrays, or with functools.partial."
        )


def influence(
    statistic: Callable[[Any, jax.Array], Any],
    arrays: Any,
    *,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    units: int | None = None,
    terms: Sequence[str] | None = None,
    bands: bool = False,
    level: float = 0.95,
    device: str | None = None,
) -> Result:
    """Errors and the covariance of a smooth JAX statistic, from its derivative in the weights and without replicates.

    Parameters
    ----------
    statistic, arrays, weights, counts, units, terms, level, device
        As for `bootstrap`. The statistic must work under `grad` in its weights. Errors are those of
        Poisson weights.
    cluster
        An array, or a key of `arrays`.
    bands
        Add one simultaneous band over all the estimates.
    """
    arguments = _arguments(level, "float64", device)
    arguments |= {"bootstrap": None, "cluster": _name_of(cluster), "bands": checks.flag(bands, "bands")}
    design = {"weights": weights, "counts": counts, "cluster": cluster}
    with without_narrow_copies():
        problem = _problem(statistic, arrays, design, units, terms, arguments["device"], differentiated=True)
        try:
            with devices.computing_on(problem.local[0]):
                covariance = covariance_by_products(problem.part, problem.people)
        except (ValueError, NotImplementedError) as error:
            raise DataError(
                f"JAX cannot differentiate the statistic in its weights: {str(error).splitlines()[0]} Wrap a solver in "
                "jax.lax.custom_root, or use jaxdur.bootstrap."
            ) from error
    prepared = problem.prepared("influence", "Influence function", arguments, None, covariance)
    if flat := [name for name, variance in zip(problem.names, np.diag(covariance), strict=True) if not variance > 0]:
        prepared.diagnostics["warnings"].append(
            f"The derivative of {', '.join(flat)} in the weights is zero or not finite, so the error says nothing. "
            "A quantile or the root of a step function needs jaxdur.bootstrap."
        )
    return announce(prepared.run())


def _arguments(level: float, precision: str, device: str | None) -> dict[str, Any]:
    return {
        "level": checks.level(level, "level"),
        "precision": checks.precision(precision, "precision"),
        "device": device and checks.device(device, "device"),
    }


class _Problem(NamedTuple):
    part: Part
    people: People
    estimate: np.ndarray
    names: list[str]
    keys: list[str]
    local: list[jax.Device]
    warnings: list[str]

    def prepared(
        self,
        name: str,
        title: str,
        arguments: dict[str, Any],
        settings: Bootstrap | None,
        covariance: np.ndarray | None,
    ) -> Prepared:
        curve = arguments.get("bands", False)
        shows_keys = any(self.keys) and self.keys != self.names
        blocks = [
            Block(
                term,
                self.estimate[k : k + 1],
                index={"key": np.array([key])} if shows_keys else {},
                curve=curve,
                band="all",
            )
            for k, (term, key) in enumerate(zip(self.names, self.keys, strict=True))
        ]
        fit = Fit(blocks, Sample(self.people, [self.part]), influence=covariance)
        leaves = jax.tree.leaves([self.part.arrays, vars(self.people)])
        digest = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()
        return Prepared(
            Analysis([fit], [Panel("estimates", "term", "Estimate", "", style="forest")]),
            settings,
            describe_run(name, title, arguments, self.local, digest),
            {"rows_used": len(self.people.weight), "warnings": self.warnings + design_warnings(self.people)},
            self.local[0],
        )


def _problem(
    statistic: Callable[[Any, jax.Array], Any],
    arrays: Any,
    design: dict[str, Any],
    units: int | None,
    terms: Sequence[str] | None,
    device: str | None,
    differentiated: bool = False,
) -> _Problem:
    local = devices.local_devices(device)
    warnings = _order_warnings(arrays, design)
    if any(map(np.ma.is_masked, jax.tree.leaves([arrays, design]))):
        raise DataError("An array has masked values, and JAX would use them. Leave those units out, or fill them in.")
    is_foreign_frame = hasattr(arrays, "columns") and not isinstance(arrays, pd.DataFrame | tuple)
    arrays = dict(arrays.items()) if isinstance(arrays, pd.DataFrame) else arrays
    design = {name: _design_column(arrays, name, value) for name, value in design.items() if value is not None}
    given, arrays = arrays, _numeric(arrays)
    labelled = given.keys() - arrays.keys() if isinstance(given, dict) else ()
    people = _people(design, _shared_length(arrays) if units is None else units)
    batched, size = Batched(without_jit(statistic)), len(people.weight)
    with devices.computing_on(local[0]):
        try:
            places = batched.places(arrays, size)
        except TypeError as error:
            if not is_foreign_frame:
                raise
            raise DataError("Only a pandas frame is passed on with its columns' names. Convert this one.") from error
        except KeyError as error:
            if not error.args or error.args[0] not in labelled:
                raise
            raise DataError(
                f"The statistic reads {error}, which holds labels or dates. JAX takes only numbers, so convert it."
            ) from None
        if not all(place.key for place in places) and batched.minds_the_order(arrays, given, size):
            warnings.append(
                "The statistic goes through a dict of arrays, which JAX hands it in the alphabetical order of the "
                "keys, and not in yours. Check the order of its estimates, or read the arrays by name."
            )
        # A custom rule for a derivative is no part of the program that the key is made from.
        batched = batched if differentiated else batched.keyed_by_its_program(arrays, size)
        names = [f"estimate_{k}" for k in range(len(places))] if terms is None else list(map(str, checks.items(terms)))
        outputs = np.arange(len(places)) if terms is None else outputs_for(names, places, warnings)
        footprint = 4 * size + len(places) + _temporary_numbers(batched, arrays, size)
        part = Part(batched, arrays, Cells(np.arange(size)[:, None], size), outputs, footprint)
        estimate = evaluate(part, people.mass)
    if not np.isfinite(estimate).any():
        raise DataError("The statistic fails on the data themselves: it reports not ok, or gives no finite estimate.")
    return _Problem(part, people, estimate, names, [places[k].key for k in outputs], local, warnings)


def _order_warnings(arrays: Any, design: dict[str, Any]) -> list[str]:
    leaves = dict(arrays) if isinstance(arrays, Mapping) else dict(enumerate(jax.tree.leaves(arrays)))
    given = {f"arrays[{key!r}]": each for key, each in leaves.items()} | design
    indexes = {name: each.index for name, each in given.items() if isinstance(each, pd.DataFrame | pd.Series)}
    first = next(iter(indexes.values()), pd.Index([]))
    return [
        f"{name} has the index of arrays in another order, and is used by position. To align it, use its reindex."
        for name, index in indexes.items()
        if not index.equals(first) and len(index) == len(first) and index.isin(first).all()
    ]


def _as_array(leaf: Any) -> np.ndarray:
    """Stata stores an age in one byte, in which its square would overflow. So pandas' columns are widened."""
    array = np.asarray(leaf)
    is_narrow = isinstance(leaf, pd.Series) and array.dtype.kind in "iu" and array.dtype.itemsize < 8
    return array.astype(np.int64) if is_narrow else array


def _name_of(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else "(array)"


def _design_column(arrays: Any, name: str, value: Any) -> np.ndarray:
    if not isinstance(value, str):
        return np.asarray(value)
    if not isinstance(arrays, Mapping) or value not in arrays:
        known = suggest(value, arrays) if isinstance(arrays, Mapping) else "Pass an array."
        raise DataError(f"{name}={value!r} is not a key of arrays. {known}")
    return np.asarray(arrays[value])


def _numeric(arrays: Any) -> Any:
    """Columns of labels may serve as clusters or strata, but cannot go to a device."""
    if isinstance(arrays, dict):
        arrays = {key: v for key, v in arrays.items() if getattr(getattr(v, "dtype", None), "kind", "f") in "biuf"}
    if isinstance(arrays, list) and all(np.isscalar(item) for item in arrays):
        arrays = np.array(arrays)
    return jax.tree.map(_as_array, arrays)


def _shared_length(arrays: Any) -> int:
    lengths = sorted({len(leaf) for leaf in jax.tree.leaves(arrays) if leaf.ndim})
    if len(lengths) != 1 or lengths[0] == 0:
        raise DataError(f"The arrays have lengths {lengths}, so the number of units is unclear. Pass it as units.")
    return lengths[0]


def _people(design: dict[str, np.ndarray], units: int) -> People:
    for name, values in design.items():
        if values.shape != (units,):
            raise DataError(f"{name} must have one value for each of the {units:,} units, not shape {values.shape}.")
    if not design:
        return People(np.ones(units), np.ones(units))
    source = Source({name: Raw(pd.Series(values)) for name, values in design.items()}, lambda row: f"position {row}")
    roles = {name: {Role.NUMBER if name in ("weights", "counts") else Role.LABEL} for name in design}
    table = Table(Schema(roles=roles).apply(source), source.locate)
    for name in design:
        table.reject(name, table.is_missing(name), "is missing", "Fill it in.")
    people = People(
        read_weights(table, "weights" if "weights" in design else None),
        read_counts(table, "counts" if "counts" in design else None),
        *(table.codes(name) if name in design else None for name in ("cluster", "strata")),
    )
    table.reject("cluster", straddling_rows(people), "spans several strata", "A cluster must lie within one stratum.")
    return people


def _temporary_numbers(batched: Batched, arrays: Any, units: int) -> int:
    """Those that one replicate holds, as the compiler counts them."""
    memory: Any = _batch.compiled(batched, arrays, jax.ShapeDtypeStruct((units, 2), float)).memory_analysis()
    return 0 if memory is None else memory.temp_size_in_bytes // 16


@program(0)
def _batch(batched: Batched, arrays: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    return batched(arrays, weights)
