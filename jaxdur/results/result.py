"""What every estimator returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdur.errors import DataError
from jaxdur.results import inference, markup, storage, text
from jaxdur.results.covariance import Analytic, Deferred, covariance_table
from jaxdur.results.metadata import Metadata
from jaxdur.results.panel import Panel
from jaxdur.results.printing import screen

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Estimates with their uncertainty, and a record of how they were made.

    Attributes
    ----------
    replicates
        One row per bootstrap replicate and one column per row of `tidy()`, with NaN where a replicate failed.
        None without a bootstrap.
    diagnostics
        Numbers and tables that say how far to trust the estimates, and the list of warnings.
    metadata
        The estimator, its arguments, the seed, package versions, the device and a hash of the data.
    """

    _estimates: pd.DataFrame
    replicates: np.ndarray | None
    diagnostics: dict[str, Any]
    metadata: Metadata
    _panels: list[Panel] = field(default_factory=list)
    _covariance: Analytic = None

    def tidy(self, *, tests: bool = False, ratios: bool = False) -> pd.DataFrame:
        """The estimates as a long table, one row each.

        `tests` adds `z` and `p_value` for coefficients, effects and differences. `ratios` adds `hazard_ratio`, or for
        `iv_rank` `time_ratio`, with `ratio_low` and `ratio_high`.
        """
        added = [
            each(self._estimates, self.metadata)
            for each, on in ((inference.tests, tests), (inference.ratios, ratios))
            if on
        ]
        # A column of the data keeps its name.
        added = [table.rename(columns={name: f"{name}_" for name in self._estimates}) for table in added]
        return pd.concat([self._estimates.copy(), *added], axis=1) if added else self._estimates.copy()

    def covariance(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Of the rows of `tidy()`, or of those with these `terms`: from the replicates, or else analytic."""
        if self.metadata["estimator"] == "monte_carlo":
            raise DataError("A Monte Carlo study has no covariance. Its replicates hold each sample's estimates.")
        named = [terms] if isinstance(terms, str) else terms
        return covariance_table(
            self._estimates, self.replicates, self._covariance, None if named is None else list(named)
        )

    def predict(self, profiles: object = None, at: float | Sequence[float] | None = None) -> pd.DataFrame:
        """Survival, the cumulative hazard and the hazard of `cox` or `mph`, with intervals, at the durations `at`.

        `profiles` is a DataFrame, a mapping or a file, with a row for each profile and the model's own columns. For
        `cox`, the hazard is the average since the time before in `at`.
        """
        from jaxdur.results.prediction import predict

        return predict(self.diagnostics, self.metadata, profiles, at)

    def summary(self, rows: int | None = None) -> str:
        """The full account, with long curves thinned to about `rows` rows in all. None shows every row."""
        return text.summary(self._estimates, self.diagnostics, self.metadata, rows)

    def __repr__(self) -> str:
        return screen.one_screen(self._estimates, self.diagnostics, self.metadata, self._panels)

    def _repr_html_(self) -> str:
        return markup.digest_html(self._estimates, self.diagnostics, self.metadata, self._panels)

    @property
    def plots(self) -> list[str]:
        """The kinds of plot that this result can draw; the first is the default."""
        return [panel.kind for panel in self._panels]

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        path: str | os.PathLike[str] | None = None,
        at_risk: bool | None = None,
        censored: bool = False,
        complement: bool = False,
    ) -> "Axes":
        """Draw one of `plots` on `ax`, or on a new figure, and save it to `path` (PNG, PDF or SVG) if one is given.

        A new figure may have several axes, of which the first is returned. One that is saved is not left open.
        For survival curves, `at_risk` writes those numbers underneath (by default on a new figure), `censored` marks
        censorings, and `complement` draws one minus survival.
        """
        from jaxdur.results.plotting import draw
        from jaxdur.results.plotting.scene import Scene

        scene = Scene(
            panels=self._panels,
            tables={**self.diagnostics, "estimates": self._estimates},
            metadata=self.metadata,
            at_risk=ax is None if at_risk is None else at_risk,
            censored=censored,
            complement=complement,
        )
        return draw(scene, kind, ax, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one file, which `jaxdur.load` opens. An existing file is replaced."""
        stored = storage.Stored(
            estimates=self._estimates,
            replicates=self.replicates,
            diagnostics=self.diagnostics,
            metadata=self.metadata,
            panels=self._panels,
            covariance=self._covariance.stored() if isinstance(self._covariance, Deferred) else self._covariance,
        )
        storage.write(path, stored)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` wrote, in this or any earlier release. No code in the file is run."""
    return Result(*storage.read(path))
