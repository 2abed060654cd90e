"""How a study read its data, which a fitted model keeps so that it can read profiles alike."""

from typing import Any

import pyarrow as pa

from jaxdur import limits
from jaxdur.data.cells import spelled
from jaxdur.data.design.formulas import Covariates
from jaxdur.data.schema import Column, Type
from jaxdur.data.table import Table
from jaxdur.data.time.dates import Calendar
from jaxdur.estimators.common.settings import Settings, Treatments
from jaxdur.estimators.common.study import Study
from jaxdur.results.prediction.profiles import Reading


def reading_of(study: Study[Settings]) -> dict[str, Any]:
    table, args, grain = study.table if study.whole is None else study.whole.table, study.args, None
    if args.origin is not None and isinstance(args, Treatments) and (args.treated_at or args.treated_until):
        ends = table.former_dates(args.time)
        grain = Calendar.of(table.unit, table.dates(args.origin), *([] if ends is None else [ends])).grain
    labels = {name: _value_labels(each) for name, each in table.columns.items() if each.value_labels}
    orders = (each.day_first for each in (*table.as_dates.values(), *table.columns.values()))
    day_first = next((each for each in orders if each is not None), None)
    single = [name for name, each in table.columns.items() if each.stored_as == "float32"]
    numeric = [name for name, each in table.columns.items() if _holds_plain_numbers(each)]
    covariates = Covariates(getattr(args, "covariates", None) or "1", "covariates")
    compared, ordered = _compared(covariates, table), _ordered(covariates, table)
    zones = _zones(covariates, table)
    return vars(Reading(study.clock.recorded(), grain, day_first, labels, single, numeric, compared, ordered, zones))


def _zones(covariates: Covariates, table: Table) -> dict[str, str]:
    """Arrow has a name for a zone of any library."""
    dates = {name: table.columns[name].dates for name, _ in covariates.uses}
    return {name: pa.timestamp("us", each.zone).tz for name, each in dates.items() if each and each.zone is not None}


def _ordered(covariates: Covariates, table: Table) -> dict[str, list[str]]:
    """Numbers in their own order need none, and a profile may lie between them."""
    columns = {name: table.columns[name] for name in covariates.ranked}
    return {name: list(map(spelled, each.order)) for name, each in columns.items() if each.order is not None}


def _compared(covariates: Covariates, table: Table) -> dict[str, list[str]]:
    """A column with nearly as many labels as rows is an identifier, which a stored result must not hold."""
    names, found = covariates.equated, {}
    for name in names:
        if table.columns[name].has_labels:
            labels = table.labelled(name).dropna().unique()
            if len(labels) <= min(limits.CATEGORIES, len(table) / 2):
                found[name] = sorted(map(spelled, labels))
    return found


def _holds_plain_numbers(column: Column) -> bool:
    is_numeric = column.type is Type.NUMBER or (column.type is Type.LABEL and column.numbers is not None)
    return is_numeric and not column.value_labels


def _value_labels(column: Column) -> dict[float | str, str]:
    """Without the unused codes of a label that is in use, since they would change the names of its categories."""
    used = set(column.values.dropna().unique())
    taken = {label for code, label in column.value_labels.items() if code in used}
    return {code: label for code, label in column.value_labels.items() if code in used or label not in taken}
