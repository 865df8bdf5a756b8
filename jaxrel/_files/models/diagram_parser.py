"""The parser of block diagrams in text, such as series(pump, parallel(a, b))."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

from jaxrel._files.messages import quote
from jaxrel._files.text import clean_name
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula import DEEPEST
from jaxrel.problems.systems.diagram import (
    Diagram,
    k_out_of_n,
    nand,
    nor,
    not_,
    parallel,
    series,
    xor,
)

_PLAIN = {"series": series, "parallel": parallel, "xor": xor, "nand": nand, "nor": nor}
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[(),]|[^(),\s][^(),\n]*""")


class _DiagramToken(NamedTuple):
    text: str  # empty at the end
    position: int


def _name(token: str) -> str:
    return clean_name(token[1:-1] if token[0] == token[-1] and token[0] in "'\"" else token)


def names_in(text: str) -> list[str]:
    """Every token as a name. Those of the blocks that the text uses are among them."""
    return [_name(token) for token in _TOKEN.findall(text)]


def _refuse(complaint: str, position: int) -> NoReturn:
    raise InputError(f"{complaint.rstrip('.')}, at character {position + 1}") from None


def _build_gate(name: str, parts: list[Diagram | str], first_token: str) -> Diagram:
    kind = checks.choose("kind of block", name[:60], (*_PLAIN, "k_out_of_n", "not"))
    if kind in _PLAIN:
        return _PLAIN[kind](*parts)
    if kind == "not":
        if len(parts) != 1:
            raise InputError(f"not takes one part, and has {len(parts)}")
        return not_(parts[0])
    # Anything but a whole number is passed on as text, for k_out_of_n to refuse.
    k: Any = int(first_token) if re.fullmatch("[0-9]{1,9}", first_token) else first_token
    return k_out_of_n(k, *parts[1:])


def parse(text: str, blocks: Mapping[str, Diagram | str]) -> Diagram | str:
    """The diagram, or a lone component's name. A name in ``blocks`` stands for that block."""
    tokens = [_DiagramToken(match[0], match.start()) for match in _TOKEN.finditer(text)]
    stack = [_DiagramToken("", len(text.rstrip())), *reversed(tokens)]

    def peek() -> str:
        return stack[-1].text

    def expect(wanted: str, allowed: bool) -> _DiagramToken:
        token = stack.pop()
        if not allowed:
            found = quote(token.text) if token.text else "the end"
            _refuse(f"expected {wanted} but found {found}", token.position)
        return token

    def parse_part(depth: int) -> Diagram | str:
        token = expect("a name", peek() not in ("", "(", ")", ","))
        name = _name(token.text)
        if peek() != "(":
            return blocks.get(name, name)
        if depth == DEEPEST:
            _refuse(f"the structure is nested more than {DEEPEST} deep", token.position)
        stack.pop()
        first_token = _name(peek() or " ")
        parts: list[Diagram | str] = []
        while not parts or peek() != ")":
            parts.append(parse_part(depth + 1))
            if peek() != ")":
                expect("',' or ')'", peek() == ",")
        stack.pop()
        try:
            return _build_gate(name, parts, first_token)
        except InputError as error:
            _refuse(str(error), token.position)

    whole = parse_part(0)
    expect("the end", len(stack) == 1)
    return whole
