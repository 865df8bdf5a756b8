"""Block diagrams in text, such as series(pump, parallel(a, b))."""

import re
from collections.abc import Mapping
from typing import Any, NoReturn

from jaxrel._files.text import shown, tidy
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula import DEEPEST
from jaxrel.problems.systems.diagram import k_out_of_n, parallel, series

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[(),]|[^(),\s][^(),\n]*""")
_GATES: dict[str, Any] = {"series": series, "parallel": parallel, "k_out_of_n": k_out_of_n}


def _name(token: str) -> str:
    return tidy(token[1:-1] if token[0] == token[-1] and token[0] in "'\"" else token)


def words(text: str) -> list[str]:
    return [_name(token) for token in _TOKEN.findall(text)]


def parse(text: str, blocks: Mapping[str, Any]) -> Any:
    """The diagram, or a lone component's name. A name in ``blocks`` stands for that block."""
    tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)]
    waiting = [("", len(text.rstrip())), *reversed(tokens)]

    def refuse(complaint: Any, position: int) -> NoReturn:
        raise InputError(f"{str(complaint).rstrip('.')}, at character {position + 1}") from None

    def expect(wanted: str, allowed: bool) -> tuple[str, int]:
        token, position = waiting.pop()
        if not allowed:
            refuse(f"expected {wanted} but found {shown(token) if token else 'the end'}", position)
        return token, position

    def part(depth: int) -> Any:
        token, position = expect("a name", waiting[-1][0] not in ("", "(", ")", ","))
        if waiting[-1][0] != "(":
            return blocks.get(_name(token), _name(token))
        if depth == DEEPEST:
            refuse(f"the structure is nested more than {DEEPEST} deep", position)
        waiting.pop()
        first = _name(waiting[-1][0] or " ")
        parts: list[Any] = []
        while not parts or waiting[-1][0] != ")":
            parts.append(part(depth + 1))
            if waiting[-1][0] != ")":
                expect("',' or ')'", waiting[-1][0] == ",")
        waiting.pop()
        try:
            gate = _GATES[checks.choose("kind of block", _name(token)[:60], _GATES)]
            if gate is k_out_of_n:
                parts[0] = int(first) if re.fullmatch("[0-9]{1,9}", first) else first
            return gate(*parts)
        except InputError as error:
            refuse(error, position)

    whole = part(0)
    expect("the end", len(waiting) == 1)
    return whole
