"""Open-PSA's stochastic layer: the expressions that give the probabilities of basic events."""

import math

import numpy as np

from jaxrel._files.fault_trees import expressions
from jaxrel._files.fault_trees.definitions import Definition, Definitions, Scope
from jaxrel._files.fault_trees.expressions import ARITIES, RANGES, Term, combine
from jaxrel._files.fault_trees.logic import OpenDefinitions
from jaxrel._files.fault_trees.xml_files import Node
from jaxrel._files.messages import note, quote

_UNITS = ("", "bool", "int", "float", "hours", "hours-1", "demands")
_COUNTS = {"exponential": (2, 4), "GLM": (4,), "Weibull": (3, 4), "periodic-test": (4, 5, 11)}
_COUNTS |= {"lognormal-deviate": (2, 3)} | {
    f"{k}-deviate": (2,) for k in ("uniform", "normal", "gamma", "beta")
}
_HISTOGRAM = (
    "a histogram is read as the specification has it: a bin's second number is its value, and its width "
    "is its weight. Some programs take that number as the weight instead"
)


def truth_of(node: Node) -> bool:
    if node.get("value") not in ("true", "false", "1", "0"):
        node.refuse(f"value must be true or false, not {quote(node.get('value'))}")
    return node.get("value") in ("true", "1")


class Expressions:
    """Reads expressions. ``own_times`` gathers the fixed times that events give in place of the mission's."""

    def __init__(
        self, definitions: Definitions, opened: OpenDefinitions, time: float | None
    ) -> None:
        self._definitions = definitions
        self._opened = opened
        self._time = time
        self._parameters: dict[Definition, Term] = {}
        self.used_time = False
        self.own_times: set[float] = set()

    def only_child(self, node: Node, scope: Scope) -> Term:
        _check_unit(node)
        return self.term(node.parts(1)[0], scope)

    def term(self, node: Node, scope: Scope) -> Term:
        _check_unit(node)
        tag = node.tag
        if tag in ("float", "int"):
            try:
                return Term(float(node.get("value")))
            except ValueError:
                node.refuse(f"{quote(node.get('value'))} is not a number")
        if tag == "parameter":
            return self._parameter(node, scope)
        if tag == "system-mission-time":
            if self._time is None:
                node.refuse("the mission time is needed. Give --time, or time= to load_model")
            self.used_time = True
            return expressions.running_time(self._time)
        if tag in ("bool", "pi"):
            return Term(math.pi if tag == "pi" else float(truth_of(node)))
        if tag == "ite":
            condition, chosen, otherwise = node.parts(3)
            return self._first_case([(condition, chosen)], otherwise, scope)
        if tag == "switch":
            *cases, otherwise = node.parts()
            return self._first_case(_pairs(cases, "case"), otherwise, scope)
        if tag == "histogram":
            return self._histogram(node, scope)
        if tag not in ARITIES and tag not in _COUNTS:
            node.unsupported(
                "It is no operation, built-in or deviate that a fault tree's probability can use"
            )
        terms = [
            self.term(child, scope) for child in node.parts(*_COUNTS.get(tag, ARITIES.get(tag, ())))
        ]
        if tag in _COUNTS:
            return self._built_in(node, terms)
        if tag == "div" and any(term.value == 0 for term in terms[1:]):
            node.refuse("this divides by 0")
        return combine(tag, terms)

    def _parameter(self, use: Node, scope: Scope) -> Term:
        definition = self._definitions.find(use, scope)
        if definition not in self._parameters:
            with self._opened.resolving(definition, "parameter", definition.name, use.refuse):
                self._parameters[definition] = self.only_child(definition.node, definition.scope)
        return self._parameters[definition]

    def _first_case(self, cases: list[tuple[Node, Node]], otherwise: Node, scope: Scope) -> Term:
        """A branch that a fixed condition rules out is not read, as it may divide by 0."""
        undecided = []
        for condition, value in cases:
            holds = self.term(condition, scope)
            if holds.operation:
                undecided.append((holds, self.term(value, scope)))
            elif holds.value:
                otherwise = value
                break
        chosen = self.term(otherwise, scope)
        for holds, term in reversed(undecided):
            chosen = combine("ite", [holds, term, chosen])
        return chosen

    def _histogram(self, node: Node, scope: Scope) -> Term:
        first, *bins = node.parts()
        terms = [
            self.term(own, scope)
            for own in (first, *(part for pair in _pairs(bins, "bin") for part in pair))
        ]
        bounds = [term.value for term in (terms[0], *terms[1::2])]
        if not (bins and np.isfinite(bounds).all() and (np.diff(bounds) > 0).all()):
            node.refuse("a histogram needs a lower bound, and then bins whose upper bounds rise")
        note(_HISTOGRAM)
        return combine("histogram", terms)

    def _built_in(self, node: Node, terms: list[Term]) -> Term:
        tag = "GLM" if (node.tag, len(terms)) == ("exponential", 4) else node.tag
        if (tag, len(terms)) == ("Weibull", 3):
            terms.insert(2, Term(0.0))
        values = [term.value for term in terms]
        for value, (name, least, most) in zip(values, RANGES[tag, len(terms)], strict=True):
            if not least <= value <= most:
                lower = "above 0" if 0 < least < 1e-200 else f"at least {least:g}"
                upper = "finite" if most > 1e200 else f"at most {most:g}"
                node.refuse(f"in <{node.tag}>, {name} must be {lower} and {upper}, not {value:g}")
        if tag == "uniform-deviate" and values[0] > values[1]:
            node.refuse("the lower bound of a uniform deviate is above its upper bound")
        if len(terms) == 11 and values[6] > values[3]:
            node.refuse("the duration of a test is longer than the interval between tests")
        if tag in ("exponential", "Weibull") and not (
            terms[-1].operation or any(t.is_timed for t in terms)
        ):
            self.own_times.add(values[-1])
            terms[-1] = expressions.running_time(values[-1])
        return combine(tag, terms)


def _check_unit(node: Node) -> None:
    if node.attributes and node.get("unit") not in _UNITS:
        node.refuse(f"the unit {quote(node.get('unit'))} is not supported. Use hours")


def _pairs(nodes: list[Node], tag: str) -> list[tuple[Node, Node]]:
    for node in nodes:
        if node.tag != tag:
            node.refuse(f"expected <{tag}> but found <{node.tag[:40]}>")
    return [(node.parts(2)[0], node.children[1]) for node in nodes]
