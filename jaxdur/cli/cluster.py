"""The flags that send work to a cluster."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxdur.cli.help import COMPUTING

if TYPE_CHECKING:
    from distributed import Client


@Parameter(name="*", group=COMPUTING)
@dataclass(frozen=True, kw_only=True)
class Cluster:
    """
    Parameters
    ----------
    workers
        Start a local Dask cluster with this many workers.
    scheduler
        Join the Dask scheduler at this address.
    scheduler_file
        Join the Dask scheduler that has written this file, as under Slurm.
    """

    workers: int | None = None
    scheduler: Annotated[str | None, Parameter(metavar="ADDRESS")] = None
    scheduler_file: Path | None = None

    @property
    def wanted(self) -> bool:
        return self != Cluster()

    def connect(self) -> AbstractContextManager["Client | None"]:
        if not self.wanted:
            return nullcontext()
        from jaxdur.engine.cluster.connection import connect

        return connect(self.workers, self.scheduler, self.scheduler_file)
