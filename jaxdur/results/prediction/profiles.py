"""Covariate profiles, read as the data of the fit were."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.cells import flag_places, spelled
from jaxdur.data.design.columns import Levels, listing
from jaxdur.data.design.formulas import Covariates
from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import RELATION_TOLERANCE
from jaxdur.data.loading import Loaded, load_table
from jaxdur.data.roles import Role, roles_by_column
from jaxdur.data.schema import Column, Schema, Type, named_codes
from jaxdur.data.source import Request
from jaxdur.data.table import Table, places_of_labels
from jaxdur.data.time.clock import Clock
from jaxdur.data.time.dates import Calendar
from jaxdur.data.time.rounding import as_single, shortest_decimals
from jaxdur.engine.problem import distinct_rows
from jaxdur.errors import DataError, did_you_mean, suggest


@dataclass(frozen=True)
class Reading:
    """The fit's `Clock` as it recorded itself, the grain and order of its dates, and its columns' value labels.

    The `single` columns were stored as float32, and the `numeric` ones held numbers without value labels. `compared`
    has the labels of the columns that the formula compares with some, and `ordered` the categories of those that
    it compares by their order. `zones` are the time zones of dates, in which the formula's own dates are read.
    """

    clock: dict[str, Any] = field(default_factory=lambda: Clock().recorded())
    grain: Any = None
    day_first: bool | None = None
    value_labels: dict[str, dict[float | str, str]] = field(default_factory=dict)
    single: list[str] = field(default_factory=list)
    numeric: list[str] = field(default_factory=list)
    compared: dict[str, list[str]] = field(default_factory=dict)
    ordered: dict[str, list[str]] | None = None  # unknown up to release 0.2
    zones: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Relation:
    """A combination of the treatments and columns that a model knows at only one value in each stratum and time.

    Elsewhere a prediction would need a coefficient that was left out, or one that is `infinite`. `known` has each
    `stratum`'s `value` from the time `low` through `high`, in order. It is infinite where none is known.
    """

    weights: np.ndarray
    known: pd.DataFrame
    infinite: bool

    @classmethod
    def of(cls, weights: np.ndarray, known: pd.DataFrame, infinite: bool = False) -> "Relation":
        """Neighbouring stretches with one value are joined."""
        opens = known.stratum.diff() != 0
        runs = known.assign(
            low=known.low.mask(opens, 0), high=known.high.mask(opens.shift(-1, fill_value=True), np.inf)
        )
        joined = runs.groupby((opens | (known.value.diff().abs() > RELATION_TOLERANCE)).cumsum())
        known = joined.agg({"stratum": "first", "value": "first", "low": "first", "high": "last"})
        return cls(weights, known.reset_index(drop=True), infinite)

    def broken_from(self, profiles: "Profiles") -> np.ndarray:
        """The first time at which each profile has another value, or infinity."""
        paths, path, broken = profiles.paths, profiles.path, np.full(len(profiles.path), np.inf)
        of_treatments, of_columns = np.split(self.weights, [paths.treated.shape[2]])
        values = (profiles.columns @ of_columns)[:, None] + (paths.treated @ of_treatments)[path]
        begins, ends = paths.edges[path, :-1], paths.edges[path, 1:]
        for _, stretch in self.known.groupby(self.known.groupby("stratum").cumcount()):
            own = stretch.set_index("stratum").reindex(paths.stratum[path])
            value, low, high = (own[name].to_numpy()[:, None] for name in ("value", "low", "high"))
            differs = (np.abs(values - value) > RELATION_TOLERANCE) & (begins < np.minimum(high, ends)) & (ends >= low)
            first = np.maximum(low, np.where(begins > 0, np.nextafter(begins, np.inf), 0))
            broken = np.minimum(broken, np.where(differs, first, np.inf).min(axis=1))
        return broken


class Paths(NamedTuple):
    """The distinct courses of treatment within strata, in order of stratum. An episode lies between two `edges`."""

    edges: np.ndarray  # [paths, episodes + 1]
    treated: np.ndarray  # [paths, episodes, treatments]
    stratum: np.ndarray


class Profiles(NamedTuple):
    columns: Matrix  # all of the formula's
    path: np.ndarray
    paths: Paths


class Curves(NamedTuple):
    """Each is [estimates and errors, profiles, times]."""

    cumulative_hazard: np.ndarray
    hazard: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What any stored model says of its `columns`: the numbers of those that have a coefficient, by default all.

    It is `thin` if its errors are robust, and some coefficients rest on too few units for that.
    """

    levels: Levels
    columns: np.ndarray | None = None
    relations: Sequence[dict[str, Any]] = ()
    reading: dict[str, Any] = field(default_factory=dict)
    thin: bool = False


def _moments(arguments: Mapping[str, Any]) -> list[str]:
    until = arguments["treated_until"]
    return [*(arguments["treated_at"] or []), *([until] if isinstance(until, str) else [])]


def read_profiles(profiles: object, arguments: Mapping[str, Any], reading: Reading) -> Loaded:
    moments = _moments(arguments)
    covariates = Covariates(arguments["covariates"] or "1", "covariates, in the profiles")
    uses = covariates.uses + [(name, Role.DURATION) for name in moments]
    uses += [(name, Role.FLAG) for name in arguments["treated"] or []]
    uses += [(name, Role.LABEL) for name in arguments.get("stratify") or []]
    labelled = {name for name, _ in uses if name in reading.value_labels} - set(moments)
    ordered = reading.ordered or {}
    uses = [(name, Role.LABEL if name in labelled or name in ordered else role) for name, role in uses]
    profiles = _as_frame(profiles)
    if not uses:
        profiles, uses = pd.DataFrame({"any": [0]}), [("any", Role.NUMBER)]
    if profiles is None:
        raise DataError(f"predict needs profiles, with the columns {', '.join(roles_by_column(uses))}.")
    if isinstance(profiles, pd.DataFrame) and (absent := [name for name in moments if name not in profiles]):
        raise DataError(f"profiles needs the column {absent[0]!r}, as a duration. None there means never.")
    table = (loaded := _loaded(profiles, uses, arguments, reading)).table
    # An empty column means never, and needs no origin, although it is read as dates where the data had them.
    empty = {name: np.full(len(table), np.nan) for name in moments if table.is_missing(name).all()}
    if dated := [name for name in moments if table.type_of(name) is Type.DATE and name not in empty]:
        table = _counted_from_dates(profiles, uses, arguments, dated, reading)
    single = {name for name, _ in uses if name in reading.single and table.type_of(name) is Type.NUMBER}
    table = table.with_numbers(**empty, **{name: _as_printed(table, name) for name in single - labelled - set(moments)})
    coded = {name: _as_codes(table, name, reading.value_labels[name], loaded.warnings) for name in labelled}
    plain = {name for name, _ in uses if name in reading.numeric and table.columns[name].value_labels}
    coded |= {name: _without_labels(table, name, loaded.warnings) for name in plain}
    # The fit compared these with text, which a few rows of a file may not show them to be.
    texts = {name for name, role in uses if role is Role.BESIDE_TEXT and table.columns[name].written is not None}
    coded |= {name: replace(table.columns[name], stored_as="text") for name in texts}
    # An older model knows no order of its labels, and can only take that of the profiles. It compared numbers as such.
    knows_order = reading.ordered is not None
    ranked = [name for name in covariates.ranked if knows_order or table.columns[name].numbers is not None]
    coded |= {name: _unordered(coded.get(name, table.columns[name])) for name in ranked}
    coded |= {name: _in_order(table, name, order) for name, order in ordered.items()}
    for name, zone in reading.zones.items():
        if (dates := table.columns[name].dates) is not None:
            coded[name] = replace(coded.get(name, table.columns[name]), dates=dates.in_zone(zone))
    table = replace(table, columns={**table.columns, **coded})
    doubts = covariates.comparison_doubts(table, with_order=not knows_order)
    loaded.warnings.extend([*_unseen_labels(table, reading.compared), *doubts])
    loaded.warnings.extend(_points_as_thousands(table) if arguments.get("decimal") == "," else ())
    return loaded._replace(table=table)


def _points_as_thousands(table: Table) -> Iterator[str]:
    """The data had decimal commas, but the profiles may have been written by another program."""
    for name, column in table.columns.items():
        text = column.written if column.type is Type.NUMBER else None
        if (
            text is not None
            and (text.matches(r"^-?\d+\.\d{3}$") & np.isnan(text.given)).any()
            and not text.matches(",").any()
        ):
            yield (
                f"In column {name!r} of the profiles, a point is read as a mark of thousands, since the analysis has "
                "decimal=','. If it is a decimal point, write a comma, or pass the profiles as a frame."
            )


def _unordered(column: Column) -> Column:
    """A comparison keeps the meaning that it had in the fit, whatever order the profiles give their categories."""
    if not isinstance(kind := column.values.dtype, pd.CategoricalDtype):
        return column
    return replace(column, values=column.values.cat.reorder_categories(kind.categories.sort_values(), ordered=False))


def _in_order(table: Table, name: str, order: list[str]) -> Column:
    """A column that had ordered categories in the data, whatever order the profiles give it."""
    codes, given = table.levels(name)
    places = places_of_labels(order, given)
    for label in (label for label, place in zip(given, places, strict=True) if place is None):
        raise DataError(f"The model has no category {label!r} of {name}. {suggest(str(label), order)}")
    values = pd.Categorical.from_codes(np.array(places)[codes], order, ordered=True)
    return Column(Type.LABEL, pd.Series(values), numbers=table.exact_numbers(name))


def _unseen_labels(table: Table, compared: Mapping[str, list[str]]) -> Iterator[str]:
    for name, known in compared.items():
        flags, seen = flag_places(known), set(known)
        given = map(spelled, table.labelled(name).unique())
        if unseen := [each for each in given if each not in seen and each.lower() not in flags]:
            yield (
                f"Column {name!r} of the profiles has {listing([repr(each) for each in unseen])}, which no row in the "
                f"fit had. {did_you_mean(unseen[0], known)}The formula takes it to be unequal to any other label."
            )


def _without_labels(table: Table, name: str, warnings: list[str]) -> Column:
    """A column that has value labels in the profiles alone."""
    column = table.columns[name]
    for code in table.values(name).unique():
        label = column.value_labels.get(code, "")
        if label.isdigit() and label != spelled(code):
            warnings.append(
                f"In column {name!r} of the profiles, the code {spelled(code)} has the label {label!r}. The data had "
                "no value labels, so the codes are used. If the data held the labels, give those as plain numbers."
            )
            break
    return replace(column, labels=None, value_labels={})


def _as_printed(table: Table, name: str) -> np.ndarray:
    """A float32 that was taken out of the data's frame has been widened, and its 0.3 has become 0.30000001."""
    values = table.numbers(name)
    return np.where(as_single(values) == values, shortest_decimals(values), values)


def _as_frame(profiles: object) -> object:
    if isinstance(profiles, Mapping | pd.Series):
        lists = any(np.ndim(value) for _, value in profiles.items())
        profiles = dict(profiles) if lists else [dict(profiles)]
    if not isinstance(profiles, dict | list):
        return profiles
    try:
        return pd.DataFrame(profiles)
    except ValueError:
        raise DataError("profiles must give each column one value, or as many as the others.") from None


def _loaded(profiles: object, uses: list[tuple[str, Role]], arguments: Mapping[str, Any], reading: Reading) -> Loaded:
    roles, moments = roles_by_column(uses), _moments(arguments)
    schema = Schema(
        roles=roles,
        may_be_empty=[*moments, arguments.get("origin") or ""],
        dated=arguments.get("origin") is not None,
        unit=arguments["unit"],
        date_format=arguments.get("date_format"),
        day_first=reading.day_first,
        decimal=arguments.get("decimal"),
    )
    request = Request(
        [], encoding=arguments.get("encoding"), delimiter=arguments.get("delimiter"), frame_name="the profiles"
    )
    cures = dict.fromkeys(
        roles, "A profile needs a value in each column of the model: fill it in, or leave the row out."
    )
    return load_table(profiles, request, schema, None, "error", cures)


def _counted_from_dates(
    profiles: object, uses: list[tuple[str, Role]], arguments: Mapping[str, Any], dated: list[str], reading: Reading
) -> Table:
    origin = arguments.get("origin")
    if origin is None or (isinstance(profiles, pd.DataFrame) and origin not in profiles):
        other = "" if origin is None else f", or add the column {origin!r} from which they are counted"
        raise DataError(f"Column {dated[0]!r} of the profiles holds dates. Give durations there{other}.")
    table, durations = _loaded(profiles, [*uses, (origin, Role.ORIGIN)], arguments, reading).table, {}
    start, calendar = table.dates(origin), Calendar(table.unit, reading.grain)
    for name in dated:
        never = (dates := table.dates(name)).is_open | table.is_missing(name)
        table.reject(origin, (table.is_missing(origin) | start.is_open) & ~never, "is missing", "Fill it in.")
        durations[name] = np.where(never, np.nan, calendar.between(start, dates))
        table.reject(name, durations[name] < 0, f"is before {origin!r}", "Correct the dates.")
    return table.with_numbers(**durations)


def _as_codes(table: Table, name: str, value_labels: Mapping[float | str, str], warnings: list[str]) -> Column:
    """A column that had value labels in the data, from either its labels or its codes."""
    codes, given = pd.factorize(table.labelled(name))
    known, numeric = list(value_labels), not any(isinstance(code, str) for code in value_labels)
    spellings = {f"{label} ({code})": code for code, label in value_labels.items()}
    spellings |= {f"{label} ({spelled(code)})": code for code, label in value_labels.items()}
    shared = {label for label, count in Counter(value_labels.values()).items() if count > 1}
    spellings |= {label: code for code, label in value_labels.items() if label not in shared}
    for label in shared.intersection(given):
        choices = " or ".join(repr(f"{label} ({spelled(code)})") for code in known if value_labels[code] == label)
        raise DataError(f"In column {name!r}, several codes have the label {label!r}. Give its code, or {choices}.")
    # Labels may be made of digits, as after Stata's encode. Numbers are such labels only if they cannot be codes.
    digits = {each: spellings.get(spelled(each)) for each in given if not isinstance(each, str)}
    are_labels = None not in digits.values() and not digits.keys() <= value_labels.keys()
    if both := [each for each, code in digits.items() if code not in (None, each) and each in value_labels]:
        warnings.append(
            f"In column {name!r} of the profiles, {spelled(both[0])} is a value label, and also the code of the label "
            f"{value_labels[both[0]]!r}. The numbers are read as {'labels' if are_labels else 'codes'}. To leave no "
            "doubt, give the labels as text, in a frame or a mapping."
        )
    values = [
        spellings.get(each, each) if isinstance(each, str) else digits[each] if are_labels else each for each in given
    ]
    if numeric:
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float)
        for value in np.array(values, object)[np.isnan(numbers)]:
            raise DataError(f"Column {name!r} has no label {value!r}. {suggest(str(value), value_labels.values())}")
        values = numbers.tolist()
        # A dummy is a number, so a share between its codes is a profile too.
        if value_labels.keys() == {0, 1} and len(beyond := numbers[(numbers < 0) | (numbers > 1)]):
            warnings.append(
                f"Column {name!r} of the profiles has {spelled(float(beyond[0]))}, but only 0 and 1 have labels. The "
                "prediction takes it as a number."
            )
    # All codes are named together, because two that share a label are told apart by their codes.
    everything = pd.Series([*values, *known])
    names = named_codes(everything, value_labels).take(codes).reset_index(drop=True)
    own = everything.take(codes).reset_index(drop=True)
    return Column(Type.NUMBER if numeric else Type.LABEL, own, names, value_labels=value_labels)


def profiles_of(
    table: Table, arguments: Mapping[str, Any], model: Fitted, stratum: np.ndarray, clock: Clock, exits: np.ndarray
) -> Profiles:
    """`exits` are the times that the `clock` was set by."""
    columns = Covariates(arguments["covariates"] or "1", "covariates, in the profiles").matrix(table, model.levels)
    until = arguments["treated_until"]
    starts = [np.where(table.flags(name), 0, np.inf) for name in arguments["treated"] or []]
    starts += [clock.place(table.durations(name, never=True), exits) for name in arguments["treated_at"] or []]
    end = table.durations(until, never=True) if isinstance(until, str) else np.full(len(table), until or np.inf, float)
    end = clock.place(end, exits)
    if isinstance(until, str) and starts:
        first = np.min(starts, axis=0)
        table.reject(
            until, np.isfinite(first) & (end < first), "is before the treatment starts", "Correct the profile."
        )
    path, example = distinct_rows([stratum, *starts, end], len(table))
    own, end = np.array(starts).reshape(len(starts), len(table)).T[example], end[example, None]
    inner = [each for each in (*own.T, end[:, 0]) if ((each > 0) & (each < np.inf)).any()]
    edges = np.sort(np.column_stack([np.zeros(len(example)), *inner, np.full(len(example), np.inf)]), axis=1)
    treated = (own[:, None] <= edges[:, :-1, None]) & (edges[:, :-1] < end)[..., None]
    return Profiles(columns, path, Paths(edges, treated, stratum[example]))


def strata_of(table: Table, columns: Sequence[str], known: list[list[str]]) -> np.ndarray:
    """Each profile's number among the `known` labels of the strata."""
    if not columns:
        return np.zeros(len(table), int)
    labels, numbers = [], {tuple(each): number for number, each in enumerate(known)}
    for name, spellings in zip(columns, zip(*known, strict=True), strict=True):
        (codes, levels), distinct = table.levels(name), list(dict.fromkeys(spellings))
        labels.append((codes, _as_spelled(levels, distinct)))
    which, example = distinct_rows([codes for codes, _ in labels], len(table))
    asked = [tuple(spelt[codes[row]] for codes, spelt in labels) for row in example]
    for name in (" × ".join(each) for each in asked if each not in numbers):
        raise DataError(f"The model has no stratum {name!r}. {suggest(name, map(' × '.join, known))}")
    return np.array([numbers[each] for each in asked])[which]


def _as_spelled(levels: Sequence[object], known: list[str]) -> list[str]:
    places = places_of_labels(known, levels)
    return [str(level) if place is None else known[place] for level, place in zip(levels, places, strict=True)]
