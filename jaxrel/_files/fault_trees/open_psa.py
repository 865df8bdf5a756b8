"""Coherent fault trees in the Open-PSA Model Exchange Format.

A tree says when the system fails, and a diagram when it works. So an "or" gate is a series.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from jaxrel._files import missions
from jaxrel._files.fault_trees import expressions
from jaxrel._files.fault_trees.expressions import Term
from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.text import read_bytes
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.decisions import deep_recursion
from jaxrel.problems.systems.diagram import Diagram, k_out_of_n, series
from jaxrel.problems.systems.lifetimes import Life

_Resolved = TypeVar("_Resolved")

_MEGABYTES = 50
_DEEPEST = 100  # elements inside one another
_LONGEST_CHAIN = 1000  # definitions that refer to one another
_CONTAINERS = ("opsa-mef", "define-fault-tree", "define-component", "model-data")
_EVENTS = ("gate", "basic-event", "house-event")  # these share one namespace
_DEFINITIONS = (*_EVENTS, "parameter")
_REMARKS = ("label", "attributes")
_UNITS = (None, "bool", "int", "float", "hours", "hours-1", "demands")


def _parse_xml(data: bytes) -> Element:
    """The root element. Each element gets its line as an attribute, for messages."""
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST:
            raise InputError(f"the elements are nested more than {_DEEPEST} deep")
        builder.start(tag, attributes | {"line": str(parser.CurrentLineNumber)})

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(name: str, *_: object) -> NoReturn:
        raise InputError(f"XML entities are not expanded, and this file has {quote(name)}")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(data, True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"this is not sound XML: {error}") from None
    return builder.close()


def _refuse(element: Element, complaint: str) -> NoReturn:
    raise InputError(f"line {element.get('line')}: {complaint}")


def _unsupported(element: Element, supported: str) -> NoReturn:
    _refuse(element, f"<{element.tag[:40]}> is not supported. {supported}")


def _children(element: Element, count: int | None = None) -> list[Element]:
    """The children that are not remarks. There must be ``count``, or else at least one."""
    children = [child for child in element if child.tag not in _REMARKS]
    if not children or count not in (None, len(children)):
        wanted = {None: "some elements", 1: "1 element"}.get(count, f"{count} elements")
        _refuse(
            element,
            f"<{element.tag}> {element.get('name', '')} needs {wanted}, and has {len(children)}",
        )
    return children


class _FaultTree:
    """A file's definitions by kind and name, which are resolved when they are first used."""

    def __init__(self, root: Element, time: float | None) -> None:
        self.time = time
        self.used_time = False
        self.own_times: set[float] = set()
        self.defined: dict[tuple[str, str], Element] = {}
        self._structures: dict[tuple[str, str], Diagram | str | bool] = {}
        self._parameters: dict[tuple[str, str], Term] = {}
        self._resolving: set[tuple[str, str]] = set()
        if root.tag != "opsa-mef":
            _refuse(root, f"an Open-PSA model begins with <opsa-mef>, not <{root.tag[:40]}>")
        self._collect_definitions(root)

    def _collect_definitions(self, element: Element) -> None:
        kind = element.tag.removeprefix("define-")
        name = element.get("name", "")
        if element.tag in _CONTAINERS:
            for child in element:
                self._collect_definitions(child)
        elif kind in _DEFINITIONS and kind != element.tag:
            rivals = [kind] if kind == "parameter" else _EVENTS
            if not name or any((rival, name) in self.defined for rival in rivals):
                _refuse(
                    element, f"{quote(name)} is defined twice" if name else "the name is missing"
                )
            self.defined[kind, name] = element
        elif element.tag not in _REMARKS:
            _unsupported(element, "Only fault trees, their events and parameters are read")

    def _resolve(
        self,
        use: Element,
        kind: str,
        cache: dict[tuple[str, str], _Resolved],
        build: Callable[[Element], _Resolved],
    ) -> _Resolved:
        """What ``build`` makes of the definition to which ``use`` refers."""
        name = use.get("name", "")
        key = kind, name
        if key not in self.defined:
            _refuse(use, f"the {kind} {quote(name)} is not defined")
        if key in self._resolving:
            _refuse(use, f"the {kind} {quote(name)} depends on itself")
        if len(self._resolving) > _LONGEST_CHAIN:
            _refuse(use, f"the definitions are nested more than {_LONGEST_CHAIN:,} deep")
        if key not in cache:
            self._resolving.add(key)
            cache[key] = build(self.defined[key])
            self._resolving.remove(key)
        return cache[key]

    def top_gate(self, wanted: str) -> str:
        gates = [name for kind, name in self.defined if kind == "gate"]
        if wanted:
            return wanted if wanted in gates else checks.choose("gate", wanted, gates)
        used = {
            e.get("name")
            for own in self.defined.values()
            for e in own.iter()
            if e.tag in ("gate", "event")
        }
        if len(tops := [name for name in gates if name not in used]) > 1:
            raise InputError(f"the top gates are {join_names(tops)}. Add #{tops[0]} to the path")
        if not gates:
            raise InputError("no gate is defined")
        return (tops or gates)[0]

    def structure(self, element: Element) -> Diagram | str | bool:
        """What must work for the event not to occur, or whether it occurs if that is settled."""
        kind, name = element.tag, element.get("name", "")
        if kind == "event":
            kind = next((k for k in _EVENTS if (k, name) in self.defined), "event")
        if kind in ("gate", "house-event", "event"):
            return self._resolve(
                element, kind, self._structures, lambda own: self.structure(_children(own, 1)[0])
            )
        if kind == "basic-event":
            return self._resolve(element, kind, self._structures, lambda _: name)
        if kind == "constant" and element.get("value") in ("true", "false"):
            return element.get("value") == "true"
        if kind not in ("and", "or", "atleast"):
            _unsupported(element, "Only the coherent gates are: and, or and atleast")
        inputs = [self.structure(child) for child in _children(element)]
        least = {"and": str(len(inputs)), "or": "1"}.get(kind, element.get("min", ""))
        if not (least.isascii() and least.isdigit() and 1 <= float(least) <= len(inputs)):
            _refuse(
                element, f"min must be a whole number from 1 to {len(inputs)}, not {quote(least)}"
            )
        needed = int(least) - sum(given is True for given in inputs)
        parts = [given for given in inputs if not isinstance(given, bool)]
        if not 0 < needed <= len(parts):
            return needed <= 0
        return k_out_of_n(len(parts) - needed + 1, *parts)

    def term(self, element: Element) -> Term:
        if element.get("unit") not in _UNITS:
            _refuse(element, f"the unit {quote(element.get('unit'))} is not supported. Use hours")
        if element.tag == "parameter":
            return self._resolve(element, "parameter", self._parameters, self.term)
        if element.tag == "define-parameter":
            return self.term(_children(element, 1)[0])
        if element.tag == "system-mission-time":
            if self.time is None:
                _refuse(element, "the mission time is needed. Give --time, or time= to load_model")
            self.used_time = True
            return expressions.running_time(self.time)
        if element.tag in expressions.ARITHMETIC:
            terms = [self.term(child) for child in _children(element)]
            if element.tag == "div" and any(term.value == 0 for term in terms[1:]):
                _refuse(element, "this divides by 0")
            return expressions.combine(element.tag, terms)
        if element.tag == "exponential":
            return self._exponential(element)
        if element.tag not in ("float", "int"):
            _unsupported(element, "An event's probability may be a constant or an exponential")
        try:
            return Term(float(element.get("value", "")))
        except ValueError:
            _refuse(element, f"{quote(element.get('value'))} is not a number")

    def _exponential(self, element: Element) -> Term:
        rate, time = map(self.term, _children(element, 2))
        with at(f"line {element.get('line')}"):
            checks.real_number("failure_rate", rate.value, 0)
            checks.real_number("time", time.value, 0)
        if rate.is_constant and time.is_constant:
            self.own_times.add(time.value)
            time = expressions.running_time(time.value)
        return expressions.combine("exponential", [rate, time])

    def probability(self, name: str) -> Term:
        definition = self.defined["basic-event", name]
        chance = self.term(_children(definition, 1)[0])
        with at(f"line {definition.get('line')}: {name}"):
            checks.real_number("the probability", chance.value, 0, 1)
        return chance


def _event_lives(events: dict[str, Term], mission: float) -> dict[str, Life]:
    """The life of every event, or none at all if one of them has none."""
    found = {name: expressions.life_of(chance, mission) for name, chance in events.items()}
    if falling := [name for name, event in found.items() if event.life is None]:
        note(
            f"there is no curve and no mean time to failure, as the probability of {join_names(falling)} "
            "does not always grow with time"
        )
        return {}
    if clipped := [name for name, event in found.items() if event.is_clipped]:
        note(
            f"at other times than {mission:g}, the formula of {join_names(clipped)} leaves the range from 0 "
            "to 1. The curve and the mean time to failure take the nearer end"
        )
    return {name: life for name, (life, _) in found.items() if life is not None}


def load(path: Path, gate: str, time: float | None, work_limit: int | None) -> SystemModel:
    """The system that fails with ``gate``, or else with the one top gate."""
    tree = _FaultTree(_parse_xml(read_bytes(path, _MEGABYTES)), time)
    with deep_recursion(_LONGEST_CHAIN * _DEEPEST):
        top = tree.top_gate(gate)
        whole = tree.structure(Element("gate", name=top))
        if isinstance(whole, bool):
            raise InputError(f"by the house events, {top} {'always' if whole else 'never'} occurs")
        diagram = series(whole) if work_limit is None else series(whole).with_work_limit(work_limit)
        events = {name: tree.probability(name) for name in diagram.components}
    if time is not None and not tree.used_time:
        raise InputError("time has no use, as no event reads <system-mission-time>")
    if spare := [
        name for kind, name in tree.defined if kind == "basic-event" and name not in events
    ]:
        note(f"{path}: {top} does not use {join_names(spare)}")
    name = f"{path.stem}, {top}" if gate else path.stem
    if not all(chance.is_constant for chance in events.values()):
        times = tree.own_times if time is None else {*tree.own_times, time}
        mission = missions.mission_time(times, time) or 0.0
        if lives := _event_lives(events, mission):
            return missions.system_from_lives(name, diagram, lives, mission)
    fails = {key: chance.value for key, chance in events.items()}
    return SystemModel(name, diagram, {key: 1 - q for key, q in fails.items()}, fails, time=time)
