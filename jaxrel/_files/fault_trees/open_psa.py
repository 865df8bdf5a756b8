"""Fault trees in the Open-PSA Model Exchange Format, with their common-cause groups."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxrel._files import missions
from jaxrel._files.fault_trees import expressions, logic
from jaxrel._files.fault_trees.definitions import EVENTS, Definition, Definitions, Scope, section
from jaxrel._files.fault_trees.event_lives import event_lives, states_repair
from jaxrel._files.fault_trees.expressions import Term, combine
from jaxrel._files.fault_trees.logic import Structure
from jaxrel._files.fault_trees.stochastic import Expressions, truth_of
from jaxrel._files.fault_trees.xml_files import DEEPEST, ModelFiles, Node
from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems import common_causes
from jaxrel.problems.systems.decisions import deep_recursion
from jaxrel.problems.systems.diagram import MOST_COMPONENTS, series
from jaxrel.problems.systems.life import NumberDraws
from jaxrel.problems.systems.lifetimes import Lifetimes

_GROUP_MODELS = {"beta-factor": "beta", "MGL": "mgl", "alpha-factor": "alpha", "phi-factor": "phi"}


class _FaultTree:
    """Resolves the definitions as they are first used. ``chances`` has each event that has been met."""

    def __init__(self, definitions: Definitions, time: float | None) -> None:
        self.definitions = definitions
        self._opened = logic.OpenDefinitions()
        self.expressions = Expressions(definitions, self._opened, time)
        self._structures: dict[Definition, Structure] = {}
        self._basic_events: dict[str, Definition] = {}
        self._shared_chances: dict[str, Term] = {}

    def top_gate(self, wanted: str) -> Definition:
        definitions = self.definitions
        gates = {definitions.label(own): own for own in definitions.all if own.kind == "gate"}
        if not gates:
            raise InputError("no gate is defined")
        if wanted:
            found = definitions.search("event", wanted, ())
            return (
                found
                if found and found.kind == "gate"
                else gates[checks.choose("gate", wanted[:200], gates)]
            )
        used = {
            definitions.search("event", node.get("name"), gate.scope)
            for gate in gates.values()
            for node in gate.node.descendants()
            if node.tag in ("gate", "event")
        }
        if len(tops := [name for name, gate in gates.items() if gate not in used]) > 1:
            raise InputError(f"the top gates are {join_names(tops)}. Add #{tops[0]} to the path")
        return gates[next(iter(tops or gates))]

    def of_definition(self, definition: Definition, use: Node) -> Structure:
        if definition not in self._structures:
            with self._opened.resolving(definition, definition.kind, definition.name, use.refuse):
                self._resolve(definition)
        return self._structures[definition]

    def _resolve(self, definition: Definition) -> None:
        node = definition.node
        if definition.group is not None:
            self._expand_group(definition.group)
        elif definition.kind == "basic-event":
            self._structures[definition] = self._new_event(
                self.definitions.label(definition), definition
            )
        elif definition.kind == "house-event" and not node.children:
            self._structures[definition] = False
        else:
            self._structures[definition] = self._formula(node.parts(1)[0], definition.scope)

    def _new_event(self, name: str, definition: Definition) -> str:
        if self._basic_events.setdefault(name, definition) is not definition:
            definition.node.refuse(f"two events would both be called {quote(name)}: rename one")
        return name

    def _formula(self, node: Node, scope: Scope) -> Structure:
        tag = node.tag
        if tag == "event" or tag in EVENTS:
            return self.of_definition(self.definitions.find(node, scope), node)
        if tag in ("constant", "bool"):
            return truth_of(node)
        if tag not in (*logic.CONNECTIVES, "atleast", "cardinality"):
            node.unsupported(
                f"The gates are {', '.join(logic.CONNECTIVES)}, atleast and cardinality"
            )
        events = [
            self._formula(child, scope)
            for child in node.parts(*{"not": [1], "imply": [2]}.get(tag, []))
        ]
        if tag in logic.CONNECTIVES:
            return logic.connect(tag, events)
        least = _whole_number(node, "min", int(tag == "atleast"), len(events))
        enough = logic.at_least(least, events)
        if tag == "atleast":
            return enough
        too_many = logic.at_least(_whole_number(node, "max", least, len(events)) + 1, events)
        return logic.connect("and", [enough, logic.negation(too_many)])

    def _expand_group(self, group: Definition) -> None:
        """Each member becomes its own failure, or any event that fails a subset with it."""
        node = group.node
        if (model := _GROUP_MODELS.get(node.get("model"))) is None:
            node.refuse(
                f"model must be one of {', '.join(_GROUP_MODELS)}, not {quote(node.get('model'))}"
            )
        members = [
            self.definitions.find(use, group.scope) for use in section(node, "members").children
        ]
        if len(members) < 2:
            node.refuse("a common cause needs two or more members")
        for child in node.children:
            if child.tag not in ("members", "distribution", "factors", "factor"):
                child.unsupported("A group has members, a distribution and factors")
        whole = _checked(
            self.expressions.only_child(section(node, "distribution"), group.scope), group
        )
        factors = self._factors(group, model, len(members))
        with at(node.place):
            sizes = common_causes.sizes_of_events(
                model, [own.value for own in factors], len(members)
            )
        chances = {
            size: combine(
                "mul", [combine(model, [Term(len(members)), Term(size), *factors]), whole]
            )
            for size in (1, *sizes)
        }
        names = [self._new_event(self.definitions.label(member), member) for member in members]
        title = self.definitions.label(group)
        if self.definitions.search("event", title, ()) is not None:
            title += " (common cause)"
        events = common_causes.named_subsets(title, model, names, sizes)
        self._shared_chances |= dict.fromkeys(names, chances[1])
        self._shared_chances |= {
            self._new_event(k, group): chances[len(own)] for k, own in events.items()
        }
        if len(self._shared_chances) > 10 * MOST_COMPONENTS:
            node.refuse(
                f"the common causes make far more events than the limit of {MOST_COMPONENTS:,}"
            )
        failing = common_causes.events_of_members(events)
        for member, name in zip(members, names, strict=True):
            self._structures[member] = series(name, *failing.get(name, ()))

    def _factors(self, group: Definition, model: str, members: int) -> list[Term]:
        """In the order of their levels, none of which may be skipped."""
        listed = [child for child in group.node.children if child.tag == "factor"]
        if not listed or any(child.tag == "factors" for child in group.node.children):
            listed = section(group.node, "factors", "factor").parts()
        first = 2 if model in ("beta", "mgl") else 1
        by_level: dict[int, Term] = {}
        for place, node in enumerate(listed):
            if node.tag != "factor":
                node.refuse(f"expected <factor> but found <{node.tag[:40]}>")
            is_given = node.get("level") and model != "beta"
            level = _whole_number(node, "level", first, members) if is_given else first + place
            if level in by_level:
                node.refuse(f"the factor of level {level} is given twice")
            by_level[level] = self.expressions.only_child(node, group.scope)
        levels = range(first, first + len(by_level))
        if missing := [level for level in levels if level not in by_level]:
            group.node.refuse(f"the factor of level {missing[0]} is missing")
        return [by_level[level] for level in levels]

    def chance(self, name: str) -> Term:
        if name in self._shared_chances:
            return self._shared_chances[name]
        event = self._basic_events[name]
        if not event.node.children:
            event.node.refuse(f"the basic event {quote(name)} has no probability")
        return _checked(self.expressions.only_child(event.node, event.scope), event)


def _checked(chance: Term, definition: Definition) -> Term:
    if not 0 <= chance.value <= 1:
        shown = "undefined" if math.isnan(chance.value) else f"{chance.value:.15g}"
        definition.node.refuse(
            f"{definition.name[:60]}: the probability must be from 0 to 1, and is {shown}"
        )
    return chance


def _whole_number(node: Node, key: str, least: int, most: int) -> int:
    text = node.get(key)
    if not (text.isascii() and text.isdigit() and least <= float(text) <= most):
        node.refuse(f"{key} must be a whole number from {least} to {most}, not {quote(text)}")
    return int(float(text))


def _drawn_chances(
    events: Mapping[str, Term], draws: NumberDraws | None, repair: bool
) -> dict[str, Floats]:
    if draws is None:
        return {name: term.value for name, term in events.items()}
    return dict(zip(events, expressions.sampled(list(events.values()), draws), strict=True))


def load(
    paths: Sequence[Path], gate: str, time: float | None, work_limit: int | None
) -> SystemModel:
    """The system that fails with ``gate``, or else with the one top gate."""
    path, files = paths[0], ModelFiles(paths[0])
    with deep_recursion(logic.LONGEST_CHAIN * DEEPEST):
        definitions = Definitions([files.read(own) for own in paths])
        tree = _FaultTree(definitions, time)
        top = tree.top_gate(gate)
        whole = tree.of_definition(top, top.node)
        with at(top.node.place):
            diagram = logic.top_diagram(whole, top.name, work_limit)
            names = diagram.components
        events = {name: tree.chance(name) for name in names}
    if time is not None and not tree.expressions.used_time:
        raise InputError("time has no use, as no event reads <system-mission-time>")
    defined = (definitions.label(own) for own in definitions.all if own.kind == "basic-event")
    if spare := [name for name in defined if name not in events]:
        note(f"{path}: {top.name} does not use {join_names(spare)}")
    name = f"{path.stem}, {definitions.label(top)}" if gate else path.stem
    fails = {key: chance.value for key, chance in events.items()}
    model = SystemModel(name, diagram, {key: 1 - q for key, q in fails.items()}, fails, time=time)
    if any(chance.is_timed for chance in events.values()):
        own_times = tree.expressions.own_times
        mission = (
            missions.mission_time(own_times if time is None else {*own_times, time}, time) or 0.0
        )
        lives, is_repaired = event_lives(events, mission), states_repair(events)
        if lives and is_repaired:
            model = dataclasses.replace(model, lifetimes=Lifetimes(diagram, lives), time=mission)
        elif lives:
            model = missions.system_from_lives(name, diagram, lives, mission)
        model = dataclasses.replace(model, time_unit="h", counts_repair=is_repaired)
    is_uncertain = any(chance.is_uncertain for chance in events.values())
    return dataclasses.replace(
        model, _chances=functools.partial(_drawn_chances, events) if is_uncertain else None
    )
