"""How jaxdur's own programs are compiled."""

from collections.abc import Callable
from functools import cache, partial, update_wrapper
from typing import Any

import jax

# On a CPU, XLA's own code beats its YNNPACK fusions on the thin products and sums here.
_NO_LIBRARY_FUSIONS = ("xla_cpu_experimental_ynn_fusion_type", "")
# Its older code generator compiles in half the time, and the code is as fast except for scatters and exponentials.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# Where the processor has them, wide vectors speed up the long arithmetic of likelihoods, and nothing else here.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)


@cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """XLA retires its options without notice, so try them once."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return dict(options)


class Program:
    """`jax.jit` in float64 scope, for a function that is called from the host.

    A `heavy` program, or one whose first argument has a true attribute of that name, gets the slower compilation.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...], heavy: bool) -> None:
        self.function, self.static, self.heavy = function, static, heavy
        self._jitted: dict[bool, Any] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        heavy = self.heavy or getattr(arguments[0], "heavy", False)
        if heavy not in self._jitted:
            options = _accepted(_NO_LIBRARY_FUSIONS, _WIDE_VECTORS if heavy else _OLDER_GENERATOR)
            self._jitted[heavy] = jax.jit(self.function, static_argnums=self.static, compiler_options=options)
        # Left to itself, a GPU multiplies float32 matrices with a ten-bit mantissa.
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            return self._jitted[heavy](*arguments)


def program(*static: int, heavy: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """Decorator. `static` gives the positions of arguments that select a program instead of being its input."""
    return partial(Program, static=static, heavy=heavy)
