"""Static fault trees in the Galileo format."""

import dataclasses
import math
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from jaxrel._files import missions, text
from jaxrel._files.fault_trees import logic
from jaxrel._files.fault_trees.logic import Structure
from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.decisions import deep_recursion
from jaxrel.problems.systems.life import Life

_MEGABYTES = 5
_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"|[;="]|(?:[^\s;="/]|/(?![/*]))++|\n', re.DOTALL
)
_VOTE = re.compile(r"([0-9]{1,9})of([0-9]{1,9})|vot([0-9]{1,9})")
_DYNAMIC = re.compile(
    r"(pand|por|seq|sand|fdep|pdep|rdep|[wch]sp|spare|mutex|rep|fcfs|prio|nd|\d*insp)\b|\d*insp\d"
)
_GATES = ("and", "or", "not", "xor", "nand", "nor")
# A static tree has no spares, so a dormancy factor has no effect. The others must have these values.
_NEUTRAL = {"cov": 1, "res": 0, "repl": 1, "phases": 1}
_NUMBERS = ("prob", "lambda", "rate", "shape", "repair", "dorm", *_NEUTRAL)


class _Statement(NamedTuple):
    words: list[str]
    line: int

    def refuse(self, complaint: str) -> NoReturn:
        raise InputError(f"line {self.line}: {complaint}")

    @property
    def is_event(self) -> bool:
        return self.words[2:3] == ["="]


def _name(word: str) -> str:
    return word.strip('"').strip()


def _statements(content: str) -> list[_Statement]:
    statements = []
    words: list[str] = []
    line = first = 1
    for match in _TOKEN.finditer(content):
        token = match[0]
        if token == '"':
            _Statement(words, line).refuse("a quotation mark is not closed")
        if token == ";":
            statements += [_Statement(words, first)] if words else []
            words = []
        elif token != "\n" and not token.startswith(("//", "/*")):
            first = first if words else line
            words.append(token)
        line += token.count("\n")
    if words:
        _Statement(words, first).refuse("this statement does not end with ;")
    return statements


def _numbers(statement: _Statement) -> dict[str, float]:
    words = statement.words[1:]
    if len(words) % 3 or set(words[1::3]) != {"="}:
        statement.refuse("expected numbers such as lambda=1e-4, and then ;")
    numbers: dict[str, float] = {}
    for key, value in zip(map(str.lower, words[::3]), words[2::3], strict=True):
        if key not in _NUMBERS:
            statement.refuse(
                f"{quote(key)} is not supported. A basic event has prob, lambda, or rate and shape"
            )
        if key in numbers:
            statement.refuse(f"{key} is given twice")
        try:
            numbers[key] = float(value)
        except ValueError:
            statement.refuse(f"{key} must be a number, not {quote(value)}")
        if not 0 <= numbers[key] < math.inf:
            statement.refuse(f"{key} must be finite and at least 0, not {quote(value)}")
        if numbers[key] != _NEUTRAL.get(key, numbers[key]):
            statement.refuse(f"{key}={value} is not supported in a static tree")
    return {key: value for key, value in numbers.items() if key not in (*_NEUTRAL, "dorm")}


def _life(statement: _Statement) -> Life:
    numbers = _numbers(statement)
    repair = numbers.pop("repair", 0)
    mttr = 1 / repair if repair else None
    with at(f"line {statement.line}"):
        if numbers.keys() == {"prob"}:
            return Life(unreliability=checks.real_number("prob", numbers["prob"], 0, 1), mttr=mttr)
        if numbers.keys() == {"lambda"}:
            return Life(failure_rate=numbers["lambda"], mttr=mttr)
        if numbers.keys() == {"rate", "shape"} and numbers["rate"]:
            return Life(scale=1 / numbers["rate"], shape=numbers["shape"], mttr=mttr)
        raise InputError(
            f"a basic event has prob, lambda, or a rate above 0 and a shape, not {' and '.join(numbers) or 'none'}"
        )


def _check_gate(statement: _Statement) -> None:
    _, kind, *inputs = statement.words
    if _DYNAMIC.match(kind.lower()):
        statement.refuse(f"{quote(kind)} is a dynamic gate, and only static trees are read")
    vote = _VOTE.fullmatch(kind.lower())
    if not vote and kind.lower() not in _GATES:
        statement.refuse(
            f"{quote(kind)} is no gate. They are {', '.join(_GATES)}, and votes such as 2of3"
        )
    if "=" in inputs:
        statement.refuse("a gate lists only names. Is a ; missing?")
    expected = 1 if kind.lower() == "not" else int(vote[2]) if vote and vote[2] else len(inputs)
    if (
        not inputs
        or len(inputs) != expected
        or (vote and not 1 <= int(vote[1] or vote[3]) <= expected)
    ):
        statement.refuse(f"a gate {kind} cannot have {len(inputs)} inputs")


def _definitions(statements: list[_Statement]) -> tuple[_Statement | None, dict[str, _Statement]]:
    top, defined = None, {}
    for statement in statements:
        first, *rest = statement.words
        if first.lower() == "toplevel":
            if top is not None or len(rest) != 1:
                statement.refuse("there must be one toplevel, with one name")
            top = statement
            continue
        if first.lower() == "param" and len(rest) == 1:
            statement.refuse("a param is not supported: give its number")
        if not rest or not _name(first) or first == "=":
            statement.refuse("expected a name, and then a gate or numbers")
        if _name(first) in defined:
            statement.refuse(f"{quote(_name(first))} is defined twice")
        if statement.is_event and not _DYNAMIC.match(rest[0].lower()):
            _numbers(statement)
        else:
            _check_gate(statement)
        defined[_name(first)] = statement
    return top, defined


def load(path: Path, gate: str, time: float | None, work_limit: int | None) -> SystemModel:
    """The system that fails with ``gate``, or else with the toplevel."""
    top, defined = _definitions(_statements(text.decode(text.read_bytes(path, _MEGABYTES), path)))
    if gate:
        wanted = gate if gate in defined else checks.choose("gate", gate[:200], defined)
        top = _Statement(["toplevel", wanted], defined[wanted].line)
    if top is None:
        raise InputError('line 1: the top event is missing. Name it, as in toplevel "System";')
    opened = logic.OpenDefinitions()
    structures: dict[str, Structure] = {}

    def structure(name: str, use: _Statement) -> Structure:
        if name not in defined:
            use.refuse(f"{quote(name)} is not defined")
        if defined[name].is_event:
            return name
        if name not in structures:
            _, kind, *inputs = defined[name].words
            with opened.resolving(name, "gate", name, use.refuse):
                events = [structure(_name(word), defined[name]) for word in inputs]
            vote = _VOTE.fullmatch(kind.lower())
            structures[name] = (
                logic.at_least(int(vote[1] or vote[3]), events)
                if vote
                else logic.connect(kind.lower(), events)
            )
        return structures[name]

    top_name = _name(top.words[1])
    with deep_recursion(logic.LONGEST_CHAIN):
        whole = structure(top_name, top)
    with at(f"line {top.line}"):
        diagram = logic.top_diagram(whole, top_name, work_limit)
        names = diagram.components
    lives = {name: _life(defined[name]) for name in names}
    if spare := [name for name, own in defined.items() if own.is_event and name not in lives]:
        note(f"{path}: {top_name} does not use {join_names(spare)}")
    if time is not None and all(life.unreliability is not None for life in lives.values()):
        raise InputError("time has no use, as no event has a rate")
    model = missions.system_from_lives(path.stem, diagram, lives, time)
    return dataclasses.replace(model, name=f"{path.stem}, {top_name}") if gate else model
