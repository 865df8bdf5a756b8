"""Reliability block diagrams."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.problems.systems import cut_sets, decomposition, wiring
from jaxrel.problems.systems.decisions import USUAL_LIMIT
from jaxrel.problems.systems.gates import Gate, parts_of
from jaxrel.problems.systems.values import by_component, probabilities

MOST_COMPONENTS = 20_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """A system whose components work or fail independently.

    Build one with `series`, `parallel`, `k_out_of_n` and `network`, nested in any way. A name that
    is used twice is one shared component. Evaluation is exact, and works under ``jit``, ``vmap``
    and ``grad``. A diagram of over 20,000 components, or one whose decision diagram passes its
    work limit, is refused when it is first used. A part that cannot matter gets a warning then.

    Examples:
        >>> import jaxrel
        >>> plant = jaxrel.series("pump", jaxrel.parallel("a", "b"))
        >>> plant.components, round(plant.reliability({"pump": 0.9, "a": 0.8, "b": 0.8}), 12)
        (('pump', 'a', 'b'), 0.864)
    """

    _rule: Any  # how many parts must work, or a `Wiring`
    _parts: tuple[Any, ...]
    _work_limit: int | None = None

    @functools.cached_property
    def _gates(self) -> tuple[Any, ...]:
        """Each distinct name and gate after its parts, found without recursion."""
        places: dict[Any, int] = {}
        done: dict[int, int] = {}
        stack: list[Any] = [(self, iter(self._parts), [])]
        while stack:
            diagram, parts, reads = stack[-1]
            part = next(parts, None)
            if isinstance(part, str):
                reads.append(places.setdefault(part, len(places)))
            elif part is None:
                stack.pop()
                done[id(diagram)] = places.setdefault(
                    Gate(diagram._rule, tuple(reads)), len(places)
                )
                (stack[-1][2] if stack else []).append(done[id(diagram)])
            elif id(part) in done:
                reads.append(done[id(part)])
            else:
                stack.append((part, iter(part._parts), []))
        return tuple(places)

    @functools.cached_property
    def components(self) -> tuple[str, ...]:
        """The names, in the order in which they were first written."""
        names = tuple(gate for gate in self._gates if isinstance(gate, str))
        if len(names) > MOST_COMPONENTS:
            raise InputError(
                f"the diagram has {len(names):,} components, and the limit is {MOST_COMPONENTS:,}"
            )
        return names

    @functools.cached_property
    def _decomposed(self) -> decomposition.Decomposition:
        decomposed = decomposition.decompose(self._gates, len(self.components), self.work_limit)
        for oddity in _oddities(self, decomposed.circuit):
            warnings.warn(oddity, UserWarning, stacklevel=2)
        return decomposed

    @property
    def work_limit(self) -> int:
        """The most steps that building its decision diagram may take."""
        return self._work_limit or USUAL_LIMIT

    def with_work_limit(self, steps: int) -> "Diagram":
        """The same diagram with another limit, which any diagram that holds it inherits.

        A million steps take some seconds and about 0.4 GB.
        """
        return Diagram(self._rule, self._parts, checks.whole_number("the work limit", steps))

    def reliability(self, reliabilities: Any) -> Any:
        """The probability that the system works, from those of its components.

        Give a dict by name, a sequence in the order of `components`, or one number for all. The
        values may be arrays, such as curves over time, and the result takes their shape.
        """
        return self._evaluate("reliability", reliabilities)

    def unreliability(self, unreliabilities: Any) -> Any:
        """The probability that the system fails, from the components' *failure* probabilities.

        Nothing is subtracted from 1, so it keeps its relative precision however small it is.
        """
        return self._evaluate("unreliability", unreliabilities)

    @entry_point
    def _evaluate(self, what: str, values: Any) -> Any:
        table = probabilities(what, by_component(what, values, self.components), self.components)
        answer = _EVALUATORS[what](self._decomposed.circuit, table)
        if isinstance(answer, jax.core.Tracer):
            return answer
        return np.asarray(answer) if answer.ndim else float(answer)

    def cut_sets(self, order: int | None = None) -> list[frozenset[str]]:
        """The minimal sets whose failure fails the system, smallest first.

        ``order`` keeps those of at most that many components. Over 100,000 sets are refused.
        """
        return cut_sets.minimal_sets(self._gates, True, order, self.work_limit)

    def path_sets(self, order: int | None = None) -> list[frozenset[str]]:
        """The minimal sets whose working is enough, like `cut_sets`."""
        return cut_sets.minimal_sets(self._gates, False, order, self.work_limit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagram) and self._gates == other._gates

    def __hash__(self) -> int:
        return hash(self._gates)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_gates, (self._gates, self._work_limit)

    def __repr__(self) -> str:
        texts: list[str] = []
        for gate in self._gates:
            text = repr(gate) if isinstance(gate, str) else _written(gate, texts)
            texts.append(text if len(text) <= 2000 else text[:1995] + " ...)")
        return texts[-1]


def _written(gate: Gate, texts: list[str]) -> str:
    parts = ", ".join(texts[part] for part in gate.parts)
    if isinstance(gate.rule, wiring.Wiring):
        return f"<network of {parts}>"
    if gate.rule in (1, len(gate.parts)):
        return f"{'series' if gate.rule == len(gate.parts) else 'parallel'}({parts})"
    return f"k_out_of_n({gate.rule}, {parts})"


def _from_gates(gates: Iterable[Any], work_limit: int | None = None) -> Diagram:
    built: list[Any] = []
    for gate in gates:
        named = not isinstance(gate, Gate)
        built.append(gate if named else Diagram(gate.rule, tuple(built[p] for p in gate.parts)))
    return dataclasses.replace(built[-1], _work_limit=work_limit)


def substituted(diagram: Diagram, parts: Mapping[str, Diagram]) -> Diagram:
    """The diagram with some of its components replaced."""
    gates = (parts.get(gate, gate) if isinstance(gate, str) else gate for gate in diagram._gates)
    return _from_gates(gates, diagram._work_limit)


def _oddities(diagram: Diagram, circuit: Circuit) -> list[str]:
    """Parts that cannot matter, which are usually slips."""
    gates, oddities = diagram._gates, []
    repeated = dict.fromkeys(
        gates[part] if isinstance(gates[part], str) else "a block"
        for gate in gates
        if isinstance(gate, Gate) and not isinstance(gate.rule, wiring.Wiring)
        for part, count in collections.Counter(parts_of(gate)).items()
        if count > 1
    )
    if repeated:
        oddities.append(
            f"{_listed(repeated)} stands twice in one block. It is one shared part, so its second "
            "place cannot matter as a spare. Give each copy a name of its own"
        )
    if idle := [diagram.components[place] for place in np.flatnonzero(~circuit.relevant())]:
        wired = any(isinstance(getattr(gate, "rule", 0), wiring.Wiring) for gate in gates)
        oddities.append(
            f"{_listed(idle)} cannot matter to whether the system works"
            + ". An edge may lead nowhere: check the spelling of the nodes" * wired
        )
    return oddities


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)


def _joined(rule: Any, parts: tuple[Any, ...]) -> Diagram:
    limits = (part._work_limit for part in parts if isinstance(part, Diagram))
    return Diagram(rule, parts, max(filter(None, limits), default=None))


def _evaluate(of_working: bool, circuit: Circuit, table: Array) -> Array:
    def one(given: Array) -> Array:
        value = circuit(given, 1 - given)[0] if of_working else circuit(1 - given, given)[1]
        return jnp.where(((given >= 0) & (given <= 1)).all(), value, jnp.nan)

    if table.ndim == 1:
        return one(table)
    return circuit.map(one, table.reshape(len(table), -1).T).reshape(table.shape[1:])


_EVALUATORS = {
    what: programs.jit(functools.partial(_evaluate, what == "reliability"))
    for what in ("reliability", "unreliability")
}


def decomposition_of(diagram: Diagram) -> decomposition.Decomposition:
    return diagram._decomposed


def as_diagram(diagram: Any) -> Diagram:
    if not isinstance(diagram, Diagram):
        raise InputError(
            f"the diagram must come from series, parallel, k_out_of_n or network, not {diagram!r}"
        )
    return diagram


def _checked(where: str, parts: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(parts) == 1 and isinstance(parts[0], list | tuple):
        parts = tuple(parts[0])
    if not parts:
        raise InputError(f"{where} needs at least one part")
    for part in parts:
        if not isinstance(part, Diagram) and not (isinstance(part, str) and part):
            raise InputError(f"a part of {where} must be a name or a diagram, not {part!r}")
    return tuple(str(part) if isinstance(part, str) else part for part in parts)


def series(*parts: "str | Diagram") -> Diagram:
    """A system that needs all of its parts, each a component's name or a `Diagram`."""
    parts = _checked("series", parts)
    return _joined(len(parts), parts)


def parallel(*parts: "str | Diagram") -> Diagram:
    """A system that needs any one of its parts."""
    return _joined(1, _checked("parallel", parts))


def k_out_of_n(k: int, *parts: "str | Diagram") -> Diagram:
    """A system that needs at least k of its parts to work."""
    k, parts = checks.whole_number("k of k_out_of_n", k), _checked("k_out_of_n", parts)
    if k > len(parts):
        raise InputError(f"k_out_of_n needs {k} parts to work, but has only {len(parts)}")
    return _joined(k, parts)


def network(
    edges: Mapping[Any, Any] | Iterable[Any],
    source: Hashable,
    sink: Hashable,
    directed: bool = False,
) -> Diagram:
    """A system that works while working edges lead from ``source`` to ``sink``.

    Args:
        edges: ``{part: (from, to)}``, where a part is a component's name or a `Diagram`. To use a
            part on several edges, give a list of ``(part, from, to)``. Nodes never fail.
        source: The node to start from.
        sink: The node to reach.
        directed: Whether an edge can be crossed only from its first node to its second.
    """
    if not isinstance(edges, Mapping | list | tuple):
        raise InputError(f"edges must be a dict such as {{'e1': ('s', 't')}}, not {edges!r}")
    rows: list[Any] = []
    for edge in edges.items() if isinstance(edges, Mapping) else edges:
        if isinstance(edges, Mapping) and isinstance(edge[1], list | tuple):
            edge = (edge[0], *edge[1])
        whole = isinstance(edge, list | tuple) and len(edge) == 3
        if not whole or not all(isinstance(node, Hashable) for node in edge[1:]):
            raise InputError(f"an edge needs a part and its two nodes, not {edge!r}")
        rows.append(edge)
    parts = _checked("network", ([row[0] for row in rows],))
    ends = [(row[1], row[2]) for row in rows]
    return _joined(wiring.wire(ends, source, sink, checks.flag("directed", directed)), parts)
