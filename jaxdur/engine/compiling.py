"""How jaxdur's own programs are compiled."""

from collections.abc import Callable
from functools import cache, partial, update_wrapper
from typing import Any

import jax

# XLA's older CPU code generator compiles these programs in about half the time, and they run as fast or faster.
# Its YNNPACK fusions are slower than its own code on the thin products and sums here.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _accepted_options() -> dict[str, Any]:
    """XLA retires its options without notice, so try them once."""
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS


class Program:
    """`jax.jit` in float64 scope, for a function that is called from the host."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...]) -> None:
        self.function, self.static = function, static
        self._jitted: Any = None
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self._jitted is None:
            self._jitted = jax.jit(self.function, static_argnums=self.static, compiler_options=_accepted_options())
        # Left to itself, a GPU multiplies float32 matrices with a ten-bit mantissa.
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            return self._jitted(*arguments)


def program(*static: int) -> Callable[[Callable[..., Any]], Program]:
    """Decorator. `static` gives the positions of arguments that select a program instead of being its input."""
    return partial(Program, static=static)
