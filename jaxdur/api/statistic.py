"""A user's own statistic, as the engine needs it: batched, with its values in a row, and never an old program."""

import hashlib
import inspect
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdur.errors import DataError

# JAX keeps the trace of a loop's body or of a jitted helper, with the values that it read. Under a new value of this,
# it traces them again.
_TRACED_AS = jax.make_user_context(None)


@dataclass(frozen=True)
class Batched:
    """JAX reuses a program for an equal statistic. A function can read variables that change, so `key` decides."""

    statistic: Callable[[Any, jax.Array], Any] = field(compare=False)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    foreign = True

    def __call__(self, arrays: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(self._single, (None, 1), (1, 0))(arrays, weights)

    def _single(self, arrays: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, ok = self._returned(arrays, weights)
        leaves = [leaf for _, leaf in _leaves(value, Place())]
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]).astype(weights.dtype), jnp.all(ok)

    def _returned(self, arrays: Any, weights: jax.Array) -> tuple[Any, Any]:
        with _TRACED_AS(self.key):
            value = self.statistic(arrays, weights)
        if isinstance(value, tuple) and len(value) == 2 and _are_truths(value[1]):
            return value[0], value[1]
        return value, True

    def places(self, arrays: Any, units: int) -> list["Place"]:
        """Of each estimate, in the order in which they are computed."""
        found: list[Place] = []

        def look(arrays: Any, weights: jax.Array) -> None:
            for place, leaf in _leaves(self._returned(arrays, weights)[0], Place()):
                size = int(np.prod(jnp.shape(leaf)))
                for k in range(size):
                    key = f"{place.key}[{k}]" if place.key and size > 1 else place.key
                    found.append(place._replace(key=key, written=(*place.written, k)))

        jax.eval_shape(look, arrays, jax.ShapeDtypeStruct((units,), float))
        return found

    def minds_the_order(self, arrays: Any, given: Any, units: int) -> bool:
        """Whether it would compute otherwise if its dicts had the order of `given`. JAX sorts them."""

        def program(order: Any) -> str:
            def returned(arrays: Any, weights: jax.Array) -> list[Any]:
                value = Batched(self.statistic)._returned(_in_order(arrays, order), weights)[0]
                return [leaf for _, leaf in _leaves(value, Place())]

            return str(jax.make_jaxpr(returned)(arrays, jax.ShapeDtypeStruct((units,), float)))

        # Mapping a tree sorts it.
        is_sorted = repr(_in_order(blank := jax.tree.map(lambda _: 0, arrays), given)) == repr(blank)
        return not is_sorted and program(given) != program(None)

    def keyed_by_its_program(self, arrays: Any, units: int) -> "Batched":
        """Tracing is quick, and shows whether the function computes what it did when it was last compiled."""
        # Without its unused inputs, the text would not show which of two like columns the function reads.
        traced = jax.jit(self, keep_unused=True).trace(arrays, jax.ShapeDtypeStruct((units, 2), float))
        if "callback" in (text := traced.lower().as_text()):  # It calls Python, which the text does not show.
            return self
        hashed = hashlib.sha256(text.encode())
        for constant in traced.jaxpr.consts:
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            hashed.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        return replace(self, key=hashed.hexdigest())


def _in_order(tree: Any, given: Any) -> Any:
    if type(tree) is dict and isinstance(given, dict):
        return {key: _in_order(tree[key], each) for key, each in given.items() if key in tree}
    if type(tree) in (tuple, list) and type(given) is type(tree):
        return type(tree)(map(_in_order, tree, given))
    return tree


def without_jit(statistic: Callable[..., Any]) -> Callable[..., Any]:
    """It is compiled in any case. Its own `jit` would sort the keys of what it returns."""
    is_jitted = isinstance(statistic, jax.stages.Wrapped) and not inspect.ismethod(statistic)
    return getattr(statistic, "__wrapped__", statistic) if is_jitted else statistic


class Place(NamedTuple):
    """Where an estimate stands in what the statistic returns: under which `key`, if any, and where as it is written.

    `sorted_by` are those of its keys that belong to a plain dict, which JAX sorts whenever it handles one.
    """

    key: str = ""
    written: tuple[int, ...] = ()
    sorted_by: tuple[object, ...] = ()


def _are_truths(value: object) -> bool:
    leaves = jax.tree.leaves(value)
    return not isinstance(value, Mapping) and bool(leaves) and all(jnp.result_type(each).kind == "b" for each in leaves)


def _has_keys(value: object) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, tuple) and hasattr(value, "_asdict"))


def _leaves(value: Any, at: Place) -> Iterator[tuple[Place, Any]]:
    """In JAX's order, which sorts a dict's keys."""
    if not _has_keys(value):
        for number, leaf in enumerate(jax.tree.leaves(value, is_leaf=_has_keys)):
            place = at._replace(written=(*at.written, number))
            yield from _leaves(leaf, place) if _has_keys(leaf) else [(place, leaf)]
        return
    value = value if isinstance(value, Mapping) else OrderedDict(value._asdict())
    numbers, keeps_order = {key: number for number, key in enumerate(value)}, isinstance(value, OrderedDict)
    for key in value if keeps_order else sorted(value):
        name = f"{at.key}.{key}" if at.key else str(key)
        sorted_by = at.sorted_by if keeps_order else (*at.sorted_by, key)
        yield from _leaves(value[key], Place(name, (*at.written, numbers[key]), sorted_by))


def outputs_for(terms: list[str], places: list[Place], warnings: list[str]) -> np.ndarray:
    """Which estimate each term names. A key names its own value, and other terms take the rest as they are written."""
    if len(terms) != len(places):
        raise DataError(f"terms has {len(terms)} names, but the statistic returns {len(places)} estimates.")
    free, chosen = sorted(range(len(places)), key=lambda k: places[k].written), np.full(len(terms), -1)
    keys = {places[k].key for k in free} - {""}
    for number, term in enumerate(terms):
        if term in keys and (own := [k for k in free if places[k].key == term]):
            chosen[number] = own[0]
            free.remove(own[0])
    if len({places[k].sorted_by for k in free} - {()}) > 1:
        unmatched = (term for term, place in zip(terms, chosen, strict=True) if place < 0)
        pairs = [f"{term!r} is {places[k].key!r}" for term, k in zip(unmatched, free, strict=True) if places[k].key]
        warnings.append(
            f"terms does not have the keys of the statistic's mapping, so its names go by position: "
            f"{', '.join(pairs[:5])}{', ...' * (len(pairs) > 5)}. A dict that has passed through jit or a loop of JAX "
            "is in the order of the alphabet, as every dict was up to jaxdur 0.2. Check this, or use the keys as terms."
        )
    chosen[chosen < 0] = free
    return chosen
