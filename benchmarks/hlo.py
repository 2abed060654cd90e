"""Counting what a GPU would do, in the text of a compiled program."""

import re
from collections import Counter

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*? ([a-z][a-z\-]*)\(")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "async-done", "copy-done", "after-all"}


def counts(text: str) -> Counter[str]:
    """`launches` counts the trips of loops of known length. Each other loop is one of `solvers`, makes the host wait
    once a step, and has `step launches`. The host also waits at `conditionals`, or at `step waits` within a solver."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def within(names: str) -> Counter[str]:
        total = Counter[str]()
        for line in (line for name in re.findall(r"[\w.\-]+", names) for line in bodies[name].splitlines()):
            total += of_line(line)
        return total

    def called(line: str, key: str) -> Counter[str]:
        return within(" ".join(re.findall(rf"(?:{key})=(\{{[^}}]*\}}|%?[\w.\-]+)", line)))

    def of_line(line: str) -> Counter[str]:
        kind = match[1] if (match := _OPERATION.search(line)) else "parameter"
        if kind == "while" and (trips := _TRIPS.search(line)):
            return Counter({key: int(trips[1]) * count for key, count in called(line, "body").items()})
        if kind == "while":
            step = called(line, "body|condition")
            waits = 1 + step["solvers"] + step["conditionals"]
            return Counter(
                {"solvers": 1, "step launches": step["launches"] + step["step launches"], "step waits": waits}
            )
        if kind == "conditional":
            return called(line, "branch_computations|true_computation|false_computation") + Counter(conditionals=1)
        return called(line, "to_apply") if kind == "call" else Counter(launches=int(kind not in _FREE))

    return within(next(name for entry, name, _ in found if entry))
