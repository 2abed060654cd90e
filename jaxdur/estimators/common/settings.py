"""The keywords that every estimator takes.

An estimator's keywords are the fields of its settings class, and their help is in its docstring. Settings import
neither JAX nor pandas, so that the command line starts at once.
"""

from collections.abc import Mapping
from dataclasses import field, fields
from functools import cache
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple, Self, get_args, get_origin

from jaxdur.data.roles import Role
from jaxdur.estimators.common import checks, kinds
from jaxdur.estimators.common.kinds import Kind, default, settings_class

if TYPE_CHECKING:
    from distributed import Client

    from jaxdur.data.table import Table

DATA_HELP = "A DataFrame, or the path of a CSV, Parquet, Stata, SAS, SPSS, R or Excel file, with one row per spell."
CLIENT_HELP = "A Dask client, to spread the replicates over its workers."

# The columns of the simulated bonus experiment, which several workloads use.
BONUS_TRIAL = {"time": "time", "event": "event", "covariates": "x", "treated": "treated", "treated_until": 11}

_DELIMITER = checks.character(lambda c: c.isascii() and c not in '"\r\n', "one character, 'tab' or 'space'")
_DECIMAL = checks.character(lambda c: c in ".,", "'.' or ','")


class Workload(NamedTuple):
    """An estimator's standard problem, for benchmarks and for the tests that run on every estimator."""

    design: str
    parameters: Mapping[str, object]
    arguments: Mapping[str, object]


@settings_class
class Reading:
    """How the data are read.

    Parameters
    ----------
    event_value
        The values of the event column that count as an exit. All others are censored.
    origin
        Column of dates on which spells begin. With it, time and the other durations may be columns of dates.
    unit
        Unit of durations that are given as dates or time spans: days, weeks, months or years.
    observed_until
        With origin, the last day of observation. Spells with a later, empty or open end are censored there.
    date_format
        Spelling of dates, such as %d/%m/%Y. Needed only where it is ambiguous.
    time_step
        Spacing of exit times, such as 1 for whole days, or 0 for continuous time. By default detected.
    missing
        What a missing value in a column that is used leads to: error, or drop the row and record it.
    encoding
        Encoding of a text file. By default detected.
    delimiter
        Delimiter of a text file. By default detected.
    decimal
        Decimal mark of a text file. By default detected.
    sheet
        Sheet of an Excel workbook. Needed only if several have the columns.
    """

    event_value: kinds.Labels = default()
    origin: Annotated[kinds.MaybeWord, kinds.column_kind(Role.ORIGIN)] = default()
    unit: Annotated[kinds.Word, kinds.choice("days", "weeks", "months", "years")] = default("days")
    observed_until: kinds.Date = default()
    date_format: kinds.Text = default()
    time_step: Annotated[kinds.MaybeNumber, Kind(checks.duration)] = default()
    missing: Annotated[kinds.Word, kinds.choice("error", "drop")] = default("error")
    encoding: Annotated[kinds.MaybeWord, Kind(checks.encoding)] = default()
    delimiter: Annotated[kinds.MaybeWord, Kind(_DELIMITER)] = default()
    decimal: Annotated[kinds.MaybeWord, Kind(_DECIMAL)] = default()
    sheet: kinds.Text = default()


@settings_class
class Settings(Reading):
    """An estimator's checked keywords.

    Parameters
    ----------
    time
        Column of durations.
    event
        Column that is 1 for an exit and 0 for censoring. With origin it may be left out: every end date is an exit.
    weights
        Column of sampling or inverse-probability weights: a row is one person.
    counts
        Column of frequencies: a row stands for that many people.
    by
        Column or columns: one estimate per group.
    where
        Row filter in the syntax of DataFrame.query, such as "age >= 25 and arm != 'employer'".
    cluster
        Column of clusters, such as offices, for analytic errors and for a bootstrap that names none.
    bootstrap
        Number of bootstrap replicates, or in Python a Bootstrap. Without it, errors are analytic.
    level
        Confidence level.
    precision
        float64, or float32 for faster replicates on consumer GPUs. Point estimates are always float64.
    device
        cpu, gpu or tpu. By default JAX's own choice for a bootstrap, and otherwise the CPU.
    """

    title: ClassVar[str]
    workload: ClassVar[Workload]

    time: kinds.DurationColumn = field()
    event: kinds.FlagColumn = default()
    weights: kinds.NumberColumn = default()
    counts: kinds.NumberColumn = default()
    by: kinds.GroupColumns = default()
    where: kinds.Text = default()
    cluster: Annotated[kinds.MaybeWord, kinds.column_kind(Role.LABEL)] = default()
    bootstrap: kinds.Resampling = default()
    level: Annotated[kinds.Number, Kind(checks.level)] = default(0.95)
    precision: Annotated[kinds.Word, Kind(checks.precision)] = default("float64")
    device: Annotated[kinds.MaybeWord, Kind(checks.device)] = default()
    # For the public signature alone: it is no setting of the estimate, and no flag or job file can hold one.
    client: "Client | None" = None

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def has_event_codes(self) -> bool:
        return self.event_value is not None

    @property
    def has_frailty(self) -> bool:
        """Whether the rows of a person depend on each other, so that leaving some out changes what the rest mean."""
        return False

    @classmethod
    @cache
    def declared(cls) -> dict[str, Kind]:
        return {each.name: get_args(each.type)[1] for each in fields(cls) if get_origin(each.type) is Annotated}

    def uses(self) -> dict[str, list[tuple[str, Role]]]:
        """For each keyword, the data's columns that it names, with their roles."""
        given = {name: value for name in self.declared() if (value := getattr(self, name)) is not None}
        uses = {name: list(self.declared()[name].uses(value)) for name, value in given.items()}
        return uses | ({"event": [(self.event, Role.CODE)]} if self.event and self.has_event_codes else {})

    def with_derived_durations(self, table: "Table") -> tuple[Self, "Table"]:
        """For an estimator whose keywords imply a further column of durations."""
        return self, table


@settings_class
class DelayedEntry(Settings):
    """
    Parameters
    ----------
    entry
        Column of durations at which spells come under observation (delayed entry).
    """

    entry: Annotated[kinds.MaybeWord, kinds.column_kind(Role.DURATION)] = default()


@settings_class
class StartStop(DelayedEntry):
    """
    Parameters
    ----------
    id
        Column that ties start–stop rows (entry, time] to a person, who is then the unit that is resampled.
    """

    # Whether a person may have rows after an exit.
    recurrent: ClassVar[bool] = False
    # For an estimator that takes whole spells, the keywords whose columns may change during one.
    changing: ClassVar[tuple[str, ...] | None] = None

    id: Annotated[kinds.MaybeWord, kinds.column_kind(Role.LABEL)] = default()


@settings_class
class Treatments(Settings):
    """
    Parameters
    ----------
    treated
        One or more 0/1 columns of treatments that act from the start, or throughout a start–stop row.
    treated_at
        One or more columns of durations at which a treatment starts. Empty means never.
    treated_until
        Duration at which the treatments stop acting: a number, or a column in which empty means never.
    """

    treated: Annotated[kinds.MaybeWords, kinds.column_kind(Role.FLAG, checks.columns)] = default()
    treated_at: Annotated[kinds.MaybeWords, kinds.column_kind(Role.DURATION, checks.columns, may_be_empty=True)] = (
        default()
    )
    treated_until: kinds.Moment = default()


@settings_class
class CompetingExits(Settings):
    """
    Parameters
    ----------
    competing
        Values of the event column that are other exits, not censoring. Adds the incidence of event_value.
    """

    competing: kinds.Labels = default()

    @property
    def has_event_codes(self) -> bool:
        return self.competing is not None or self.event_value is not None


@settings_class
class CurveSettings(Settings):
    """
    Parameters
    ----------
    bands
        Add simultaneous bands without a bootstrap. With one, curves always have them.
    """

    bands: kinds.Flag = default(False)
