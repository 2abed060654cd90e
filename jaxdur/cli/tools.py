"""The commands that are not estimators."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jaxdur
from jaxdur.cli.cache import use_compilation_cache
from jaxdur.cli.output import Output

_DEMO_SPELLS = 100_000


def demo(*, bootstrap: int = 10_000, seed: int = 0, output: Output = Output()) -> None:
    """Bootstrap survival curves for 100,000 simulated unemployment spells. Needs no data and no download.

    Parameters
    ----------
    bootstrap
        Number of bootstrap replicates.
    seed
        Seed of the data and of the bootstrap.
    """
    output.check()
    settings = jaxdur.Bootstrap(bootstrap, seed)
    use_compilation_cache()
    spells = jaxdur.simulate.Register().sample(_DEMO_SPELLS, seed)
    began = time.perf_counter()
    at = range(0, 721, 30)
    fit = jaxdur.kaplan_meier(spells, time="days", event="found_job", by="arm", at=at, bootstrap=settings)
    seconds = time.perf_counter() - began
    output.write(fit)
    print(f"{bootstrap:,} replicates of {_DEMO_SPELLS:,} spells took {seconds:.1f} s, with start-up.", file=sys.stderr)


def devices() -> None:
    """List the devices that replicates are spread over, and the memory that they may take."""
    from jaxdur.engine.devices import cores, local_devices, memory_budget

    for device in local_devices(None):
        kind = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
        print(f"{device.platform}:{device.id}  {kind}  {memory_budget(device) / 2**30:.1f} GiB for chunks")


COMMANDS: list[Callable[..., Any]] = [demo, devices]
