"""How jaxdur's own programs are compiled."""

import re
from collections.abc import Callable, Hashable
from functools import cache, partial, update_wrapper
from threading import Lock
from typing import Any
from weakref import WeakSet

import jax
from jax import Array
from jax.stages import Compiled, Wrapped

from jaxdur.core.fast.platforms import traced_for
from jaxdur.engine import devices
from jaxdur.engine.compiling import disk_cache, memory_maps
from jaxdur.engine.devices import jax_setting, own_settings

# On a CPU, XLA's own code beats its YNNPACK fusions on the thin products and sums here.
_NO_LIBRARY_FUSIONS = ("xla_cpu_experimental_ynn_fusion_type", "")
# Its older code generator compiles in half the time, and the code is as fast except for scatters and exponentials.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# Where the processor has them, wide vectors speed up the long arithmetic of likelihoods, and nothing else here.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
_MOST_MAPS = 0.5  # as a share of those that the system allows
_programs: WeakSet["Program"] = WeakSet()


@cache
def _accepted(name: str, value: Any) -> bool:
    """XLA retires its options without notice, so each is tried once, alone."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


class Program:
    """`jax.jit` under jaxdur's own settings, for a function that is called from the host.

    A `heavy` program, or one whose first argument has a true attribute of that name, gets the slower compilation. It
    is kept on disk, unless that argument has a true attribute `foreign`, as a user's own function does.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...], heavy: bool) -> None:
        self.function, self.static, self.heavy = function, static, heavy
        self._jitted: dict[tuple[str, bool], Wrapped] = {}
        self._compiled: dict[Hashable, Compiled | None] = {}
        self._locks: dict[Hashable, Lock] = {}
        update_wrapper(self, function)
        _programs.add(self)

    def __call__(self, *arguments: Any) -> Any:
        with own_settings():
            return self.bound(*arguments)(arguments[-1])

    def bound(self, *arguments: Any) -> Callable[[Array], Any]:
        """As a function of the last argument, whose shape must stay. Call it within `own_settings`.

        Keeping it spares finding the program again, which takes as long as running a small one.
        """
        with own_settings():
            if (compiled := self._kept(arguments)) is None:
                return partial(self.jitted(arguments), *arguments[:-1])
            return partial(compiled, *self._inputs(arguments[:-1]))

    def _inputs(self, arguments: tuple[object, ...]) -> list[object]:
        return [each for k, each in enumerate(arguments) if k not in self.static]

    def compiled(self, *arguments: Any) -> Compiled:
        with own_settings():
            return self._kept(arguments) or self.jitted(arguments).lower(*arguments).compile()

    def _kept(self, arguments: tuple[object, ...]) -> Compiled | None:
        """None for a program that is left to `jit`."""
        device = None if getattr(arguments[0], "foreign", False) else _only_device()
        leaves, tree = jax.tree.flatten(self._inputs(arguments))
        shapes = tuple((each.shape, each.dtype, each.weak_type) for each in map(jax.typeof, leaves))
        key = tuple(arguments[k] for k in self.static), tree, shapes, device, device and devices.platform(device)
        if key not in self._compiled and memory_maps.share_in_use() > _MOST_MAPS:
            for each in list(_programs):
                each.forget()
        kept = self._compiled  # Another thread may forget it meanwhile.
        with self._locks.setdefault(key, Lock()):
            if key not in kept:
                kept[key] = device and self._load_or_compile(key, device, arguments)
        return kept[key]

    def forget(self) -> None:
        """Frees what was compiled, once no run uses it."""
        self._jitted, self._compiled, self._locks = {}, {}, {}

    def jitted(self, arguments: tuple[object, ...]) -> Wrapped:
        platform, heavy = devices.platform(devices.current()), self.heavy or getattr(arguments[0], "heavy", False)

        def shaped(*given: object) -> Any:
            with traced_for(platform):
                return self.function(*given)

        if (platform, heavy) not in (kept := self._jitted):
            wanted = (_NO_LIBRARY_FUSIONS, _WIDE_VECTORS if heavy else _OLDER_GENERATOR) if platform == "cpu" else ()
            options = {name: value for name, value in wanted if _accepted(name, value)}
            kept[platform, heavy] = jax.jit(shaped, static_argnums=self.static, compiler_options=options)
        return kept[platform, heavy]

    def _load_or_compile(self, key: Hashable, device: jax.Device, arguments: tuple[object, ...]) -> Compiled:
        description = re.sub(r" at 0x\w+", "", repr([self.function.__module__, self.function.__qualname__, key]))
        if (path := disk_cache.path_for(description, device)) and (compiled := disk_cache.load(path, device)):
            return compiled
        compiled = self.jitted(arguments).lower(*arguments).compile()
        # A program that JAX's own cache has supplied cannot be written out again.
        if path and not jax_setting("compilation_cache_dir"):
            disk_cache.store(path, compiled)
        return compiled


def _only_device() -> jax.Device | None:
    """With several, a program would be tied to one of them, so `jit` places it."""
    local = devices.local_devices(devices.current().platform)
    return local[0] if len(local) == 1 else None


def program(*static: int, heavy: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """Decorator. `static` gives the positions of arguments that select a program instead of being its input.

    The last argument is always an input.
    """
    return partial(Program, static=static, heavy=heavy)
