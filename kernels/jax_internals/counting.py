"""Whether a traced program hands a counter on from each update to the next, through to its result.

Each update makes a new *version* of the counter. One that starts from an older version than the latest
loses what was counted in between.
"""

from collections.abc import Sequence

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxrel.kernels.jax_internals import jaxprs

# A value that is no version of the counter is None, and so is the counter before its first update.
_Version = object | None
_COPIES = ("convert_element_type", "copy", "once", "optimization_barrier", "stop_gradient")


class _LostCount(Exception):
    """An update did not start from the latest version, or cannot be shown to."""


class _Tracker:
    """Follows the versions through a jaxpr. ``update`` names the jitted function that makes one."""

    def __init__(self, update: str) -> None:
        self._update = update
        self.latest: _Version = None

    def _is_update(self, equation: JaxprEqn) -> bool:
        return equation.params.get("name") == self._update

    def run(self, jaxpr: jaxprs.AnyJaxpr, inputs: Sequence[_Version]) -> list[_Version]:
        return jaxprs.interpret(jaxpr, inputs, lambda _: None, self._rule, self._is_update)

    def _rule(self, equation: JaxprEqn, *inputs: _Version) -> list[_Version]:
        name, params = equation.primitive.name, equation.params
        if self._is_update(equation):
            if inputs[0] is not self.latest:
                raise _LostCount
            self.latest = object()
            return [self.latest]
        if name in _COPIES:
            return list(inputs)
        if name == "select_n":
            return [inputs[1] if len(set(inputs[1:])) == 1 else None]
        if name == "cond":
            return self._branches(params["branches"], inputs[1:])
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while":
            return self._while(equation, inputs)
        for body in jaxprs.bodies(equation):
            if name in ("checkpoint", "remat2"):
                return self.run(body, inputs)
            if any(map(self._is_update, jaxprs.equations(body))):
                raise _LostCount
        return [None] * len(equation.outvars)

    def _branches(
        self, branches: Sequence[ClosedJaxpr], inputs: Sequence[_Version]
    ) -> list[_Version]:
        before = self.latest
        outputs, latests = [], []
        for branch in branches:
            self.latest = before
            outputs.append(self.run(branch, inputs))
            latests.append(self.latest)
        self.latest = before if set(latests) == {before} else object()
        return [self.latest if list(own) == latests else None for own in zip(*outputs, strict=True)]

    def _scan(self, equation: JaxprEqn, inputs: Sequence[_Version]) -> list[_Version]:
        fixed, carried = jaxprs.scan_counts(equation)
        carry, stacked = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        for _ in range(2):  # the second iteration shows whether it goes on from the first
            arguments = [*inputs[:fixed], *carry, *stacked]
            carry = self.run(equation.params["jaxpr"], arguments)[:carried]
        return [*carry, *[None] * (len(equation.outvars) - carried)]

    def _while(self, equation: JaxprEqn, inputs: Sequence[_Version]) -> list[_Version]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = list(inputs[second:])
        for _ in range(2):
            self.run(params["cond_jaxpr"], [*inputs[:first], *carry])
            carry = self.run(params["body_jaxpr"], [*inputs[first:second], *carry])
        return carry


def keeps_count(jaxpr: ClosedJaxpr, update: str) -> bool:
    """Whether its first result counts every call of the jitted function named ``update``.

    That function takes the counter as its first argument, and returns the new one.
    """
    tracker = _Tracker(update)
    try:
        return tracker.run(jaxpr, [None] * len(jaxpr.in_avals))[0] is tracker.latest
    except _LostCount:
        return False


def counts_conditionally(jaxpr: ClosedJaxpr, update: str) -> bool:
    """Whether it calls ``update`` in a branch, or in a loop whose length is not fixed."""
    forks = (e for e in jaxprs.equations(jaxpr) if e.primitive.name in ("cond", "while"))
    inside = (e for fork in forks for body in jaxprs.bodies(fork) for e in jaxprs.equations(body))
    return any(equation.params.get("name") == update for equation in inside)
