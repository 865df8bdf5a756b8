"""Reliability block diagrams."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.systems import cut_sets, decomposition, wiring
from jaxrel.problems.systems.decisions import DEFAULT_WORK_LIMIT
from jaxrel.problems.systems.gates import (
    NEGATION,
    Element,
    Gate,
    count_uses,
    flatten_gate,
    gate_at,
    independent_groups,
    kind_of,
    parts_of,
)
from jaxrel.problems.systems.values import PerComponent, by_component, one_each, probabilities

if TYPE_CHECKING:
    import pandas as pd

MOST_COMPONENTS = 20_000
_Part: TypeAlias = "str | Diagram"
_EdgePart = TypeVar("_EdgePart", bound=_Part)
_PlainNumbers: TypeAlias = float | Sequence[float] | Mapping[str, float]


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

    _rule: int | wiring.Wiring  # a number says how many parts must work
    _parts: tuple[_Part, ...]
    _work_limit: int | None = None

    @functools.cached_property
    def _gates(self) -> tuple[Element, ...]:
        """Each distinct name and gate after its parts, found without recursion."""
        indices: dict[Element, int] = {}
        done: dict[int, int] = {}  # the index of each finished diagram, by its id
        # Each open diagram, with the parts that it has yet to visit and the indices of the others.
        stack: list[tuple[Diagram, Iterator[_Part], list[int]]] = [(self, iter(self._parts), [])]
        while stack:
            diagram, parts, reads = stack[-1]
            part = next(parts, None)
            if isinstance(part, str):
                reads.append(indices.setdefault(part, len(indices)))
            elif part is None:
                stack.pop()
                gate = Gate(diagram._rule, tuple(reads))
                done[id(diagram)] = indices.setdefault(gate, len(indices))
                if stack:
                    _, _, parent_reads = stack[-1]
                    parent_reads.append(done[id(diagram)])
            elif id(part) in done:
                reads.append(done[id(part)])
            else:
                stack.append((part, iter(part._parts), []))
        return tuple(indices)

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
        for message in _warnings_about(self, decomposed.circuit):
            warnings.warn(message, UserWarning, stacklevel=2)
        return decomposed

    @functools.cached_property
    def coherent(self) -> bool:
        """False if it has a negation, as from `not_` or `xor`, so that a failure may make it work."""
        return not any(isinstance(gate, Gate) and gate.rule == NEGATION for gate in self._gates)

    @property
    def work_limit(self) -> int:
        """The most steps that building its decision diagram may take."""
        return self._work_limit or DEFAULT_WORK_LIMIT

    def with_work_limit(self, steps: int) -> "Diagram":
        """The same diagram with another limit, which any diagram that holds it inherits.

        A million steps take some seconds and about 0.4 GB.
        """
        return Diagram(self._rule, self._parts, checks.whole_number("the work limit", steps))

    @overload
    def reliability(self, reliabilities: _PlainNumbers) -> float: ...
    @overload
    def reliability(self, reliabilities: PerComponent) -> float | AnyArray: ...
    def reliability(self, reliabilities: PerComponent) -> float | AnyArray:
        """The probability that the system works, from those of its components.

        Give a dict by name, a sequence in the order of `components`, or one number for all. The
        values may be arrays, such as curves over time, and the result takes their shape.
        """
        return self._evaluate("reliability", reliabilities)

    @overload
    def unreliability(self, unreliabilities: _PlainNumbers) -> float: ...
    @overload
    def unreliability(self, unreliabilities: PerComponent) -> float | AnyArray: ...
    def unreliability(self, unreliabilities: PerComponent) -> float | AnyArray:
        """The probability that the system fails, from the components' *failure* probabilities.

        Nothing is subtracted from 1, so it keeps its relative precision however small it is.
        """
        return self._evaluate("unreliability", unreliabilities)

    @entry_point
    def _evaluate(self, what: str, values: PerComponent) -> float | AnyArray:
        table = probabilities(what, by_component(what, values, self.components), self.components)
        answer = _EVALUATORS[what](self._decomposed.circuit, table)
        if isinstance(answer, jax.core.Tracer):
            return answer
        return np.asarray(answer) if answer.ndim else float(answer)

    def cut_sets(self, order: int | None = None) -> list[frozenset[str]]:
        """The minimal sets whose failure fails the system, smallest first.

        ``order`` keeps those of at most that many components. Over 100,000 sets are refused.
        """
        require_coherent(self, "a list of cut sets")
        return cut_sets.minimal_sets(self._gates, True, order, self.work_limit)

    def largest_cut_sets(self, unreliabilities: PerComponent, most: int = 100) -> "pd.DataFrame":
        """The ``most`` likeliest minimal cut sets, however many there are, the largest first.

        The columns are "components", "order", "probability" and "share", which is that over the system's
        exact unreliability. Sets overlap, so the shares may add up to more than 1. ``attrs["count"]`` is
        the number of all minimal cut sets.
        """
        import pandas as pd

        require_coherent(self, "a list of cut sets")
        names = self.components
        fails = probabilities(
            "unreliability", one_each("unreliability", unreliabilities, names), names
        )
        most = checks.whole_number("most", most, 1, cut_sets.MOST_SETS)
        sets, count = cut_sets.likeliest(
            self._gates, dict(zip(names, fails.tolist(), strict=True)), most, self.work_limit
        )
        table = pd.DataFrame(
            [(own, len(own), q) for own, q in sets], columns=["components", "order", "probability"]
        )
        table["share"] = table["probability"] / self.unreliability(fails)
        table.attrs["count"] = count
        return table

    def path_sets(self, order: int | None = None) -> list[frozenset[str]]:
        """The minimal sets whose working is enough, like `cut_sets`."""
        require_coherent(self, "a list of path sets")
        return cut_sets.minimal_sets(self._gates, False, order, self.work_limit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagram) and self._gates == other._gates

    def __hash__(self) -> int:
        return hash(self._gates)

    def __reduce__(self) -> tuple[Callable[..., "Diagram"], tuple[object, ...]]:
        # A flat list, as pickling the nested parts of a deep diagram would overflow the stack.
        return _from_gates, (self._gates, self._work_limit)

    def __repr__(self) -> str:
        texts: list[str] = []
        for gate in self._gates:
            text = repr(gate) if isinstance(gate, str) else _format_gate(gate, texts)
            texts.append(text if len(text) <= 2000 else text[:1995] + " ...)")
        return texts[-1]


def _format_gate(gate: Gate, texts: list[str]) -> str:
    parts = ", ".join(texts[part] for part in gate.parts)
    if isinstance(gate.rule, wiring.Wiring):
        return f"<network of {parts}>"
    if gate.rule == NEGATION:
        return f"not_({parts})"
    if gate.rule in (1, len(gate.parts)):
        return f"{'series' if gate.rule == len(gate.parts) else 'parallel'}({parts})"
    return f"k_out_of_n({gate.rule}, {parts})"


def _parts_from_gates(gates: Iterable["Element | Diagram"]) -> list[_Part]:
    built: list[_Part] = []
    for gate in gates:
        if isinstance(gate, Gate):
            built.append(Diagram(gate.rule, tuple(built[part] for part in gate.parts)))
        else:
            built.append(gate)
    return built


def _from_gates(gates: Iterable["Element | Diagram"], work_limit: int | None = None) -> Diagram:
    return dataclasses.replace(as_diagram(_parts_from_gates(gates)[-1]), _work_limit=work_limit)


def series_blocks(diagram: Diagram, linked: Iterable[Sequence[str]]) -> list[Diagram]:
    """Diagrams in series that make up this one. No two share a component, or any of ``linked`` ones."""
    gates = list(diagram._gates)
    top = gate_at(gates, -1)
    if kind_of(top) != "series":
        return [diagram]
    parts = flatten_gate(gates, top, count_uses(gates))
    built = _parts_from_gates(gates)
    # For the search alone, the members of a link read its first one.
    place = {gate: index for index, gate in enumerate(gates) if isinstance(gate, str)}
    for first, *others in linked:
        for name in others:
            gates[place[name]] = Gate(1, (place[first],))
    groups = independent_groups(gates, parts)
    return [Diagram(len(own), tuple(built[k] for k in own), diagram._work_limit) for own in groups]


def substitute(diagram: Diagram, parts: Mapping[str, Diagram]) -> Diagram:
    """The diagram with some of its components replaced."""
    gates = (parts.get(gate, gate) if isinstance(gate, str) else gate for gate in diagram._gates)
    return _from_gates(gates, diagram._work_limit)


def _warnings_about(diagram: Diagram, circuit: Circuit) -> list[str]:
    """Name the parts that cannot matter to the system, as they are usually mistakes."""
    gates = diagram._gates
    messages = []
    repeated = dict.fromkeys(
        name if isinstance(name := gates[part], str) else "a block"
        for gate in gates
        if isinstance(gate, Gate) and not isinstance(gate.rule, wiring.Wiring)
        for part, count in collections.Counter(parts_of(gate)).items()
        if count > 1
    )
    if repeated:
        messages.append(
            f"{_abbreviate(repeated)} stands twice in one block. It is one shared part, so its second "
            "place cannot matter as a spare. Give each copy a name of its own"
        )
    if idle := [diagram.components[index] for index in np.flatnonzero(~circuit.relevant())]:
        message = f"{_abbreviate(idle)} cannot matter to whether the system works"
        if any(isinstance(gate, Gate) and isinstance(gate.rule, wiring.Wiring) for gate in gates):
            message += ". An edge may lead nowhere: check the spelling of the nodes"
        messages.append(message)
    return messages


def _abbreviate(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _combine(rule: int | wiring.Wiring, parts: tuple[_Part, ...]) -> Diagram:
    """A diagram of these parts, which inherits the highest work limit among them."""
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


def as_diagram(diagram: object) -> Diagram:
    if not isinstance(diagram, Diagram):
        raise InputError(
            f"the diagram must come from series, parallel, k_out_of_n or network, not {diagram!r}"
        )
    return diagram


def require_coherent(diagram: object, what: str) -> Diagram:
    if not (checked := as_diagram(diagram)).coherent:
        raise InputError(
            f"{what} needs a coherent system, in which no failure makes it work again. This one has "
            "a negation, as from not, xor, nand or nor"
        )
    return checked


def _check_parts(where: str, parts: Sequence[object]) -> tuple[_Part, ...]:
    """The parts, which may also have been given as one list."""
    if len(parts) == 1 and isinstance(parts[0], list | tuple):
        parts = parts[0]
    if not parts:
        raise InputError(f"{where} needs at least one part")
    for part in parts:
        if not isinstance(part, Diagram) and not (isinstance(part, str) and part):
            raise InputError(f"a part of {where} must be a name or a diagram, not {part!r}")
    return tuple(part if isinstance(part, Diagram) else str(part) for part in parts)


def series(*parts: str | Diagram | Sequence[str | Diagram]) -> Diagram:
    """A system that needs all of its parts, each a component's name or a `Diagram`."""
    checked = _check_parts("series", parts)
    return _combine(len(checked), checked)


def parallel(*parts: str | Diagram | Sequence[str | Diagram]) -> Diagram:
    """A system that needs any one of its parts."""
    return _combine(1, _check_parts("parallel", parts))


def k_out_of_n(k: int, *parts: str | Diagram | Sequence[str | Diagram]) -> Diagram:
    """A system that needs at least k of its parts to work."""
    k = checks.whole_number("k of k_out_of_n", k)
    checked = _check_parts("k_out_of_n", parts)
    if k > len(checked):
        raise InputError(f"k_out_of_n needs {k} parts to work, but has only {len(checked)}")
    return _combine(k, checked)


def not_(part: str | Diagram) -> Diagram:
    """A system that fails while its part works. It and the next three are gates of a fault tree."""
    (checked,) = _check_parts("not_", [[part]])
    if isinstance(checked, Diagram) and checked._rule == NEGATION:
        return _combine(1, checked._parts)
    return _combine(NEGATION, (checked,))


def xor(*parts: str | Diagram | Sequence[str | Diagram]) -> Diagram:
    """A system that fails while an odd number of its parts are failed."""
    checked = _check_parts("xor", parts)
    if len(checked) == 1:
        return series(checked)
    half = len(checked) // 2
    a, b = (own[0] if len(own) == 1 else xor(own) for own in (checked[:half], checked[half:]))
    return parallel(series(a, b), not_(parallel(a, b)))


def nand(*parts: str | Diagram | Sequence[str | Diagram]) -> Diagram:
    """A system that fails unless all of its parts are failed."""
    return not_(parallel(_check_parts("nand", parts)))


def nor(*parts: str | Diagram | Sequence[str | Diagram]) -> Diagram:
    """A system that fails while none of its parts is failed."""
    return not_(series(_check_parts("nor", parts)))


def network(
    edges: Mapping[_EdgePart, Sequence[Hashable]] | Sequence[Sequence[Hashable]],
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
    rows: list[Sequence[Hashable]] = []
    if isinstance(edges, Mapping):
        for part, nodes in edges.items():
            rows.append((part, *nodes) if isinstance(nodes, list | tuple) else (part, nodes))
    else:
        rows += edges
    for edge in rows:
        whole = isinstance(edge, list | tuple) and len(edge) == 3
        if not whole or not all(isinstance(node, Hashable) for node in edge[1:]):
            raise InputError(f"an edge needs a part and its two nodes, not {edge!r}")
    parts = _check_parts("network", [[part for part, _, _ in rows]])
    ends = [(start, end) for _, start, end in rows]
    return _combine(
        wiring.number_nodes(ends, source, sink, checks.flag("directed", directed)), parts
    )
