"""Formulas in text, parsed into JAX functions. Nothing is ever passed to ``eval``.

A formula becomes a list of steps for a stack machine, so a long sum needs no recursion. Parts
that hold no variable are worked out once, in floating point, while parsing. The like terms of a
long sum are worked out together as arrays, since compiling takes time for every operation.
"""

import dataclasses
import difflib
import functools
import itertools
import math
import operator
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxrel.kernels.checks import InputError

LONGEST = 100_000  # characters
DEEPEST = 100  # brackets, signs and powers inside one another
_LONG_SUM = 32  # terms

# Superscripts count as letters to Python, and x² must not be taken for x2.
_NAME = r"[^\W\d¹²³⁰-ⁿ][^\W¹²³⁰-ⁿ]*"
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<sign>\*\*|[<>=!]=|<>|⁻?[¹²³⁰⁴-⁹]+|\S)|$)"
)
_TYPESET = str.maketrans("−–×·÷", "--**/")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_ONE_ARGUMENT = {
    **{name: name for name in ("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign")},
    **{name: name for name in ("arcsin", "arccos", "arctan", "floor", "ceil")},
    **{name: name for name in ("radians", "degrees")},
    **{"asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh", "int": "floor"},
    **{"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"},
}
# The name of each function in NumPy, and its number of arguments. None is two or more.
_FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (target, 1) for name, target in _ONE_ARGUMENT.items()},
    **{"min": ("minimum", None), "minimum": ("minimum", None), "hypot": ("hypot", None)},
    **{"max": ("maximum", None), "maximum": ("maximum", None), "pow": ("power", 2)},
    **{"atan2": ("arctan2", 2), "arctan2": ("arctan2", 2), "where": ("where", 3)},
    **{"if": ("where", 3), "power": ("power", 2), "mod": ("mod", 2), "sum": ("add", None)},
    **{"product": ("multiply", None), "average": ("add", None), "not": ("eq", 1), "pi": ("pi", 0)},
    **{"and": ("minimum", None), "or": ("maximum", None)},
}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_COMPARISONS |= {"<>": "ne", "≠": "ne", "≤": "le", "≥": "ge"}
# What these mean here, and what a spreadsheet would make of them.
_UNLIKE_SPREADSHEETS = {
    "log": "LOG is the natural logarithm here, and has base 10 in a spreadsheet. Write ln or log10",
    "atan2": "ATAN2 takes (y, x) here, and (x, y) in a spreadsheet. Write arctan2 to mean (y, x)",
}
_SUMS, _PRODUCTS = {"+": "add", "-": "subtract"}, {"*": "multiply", "/": "divide"}
# A variable called pi before a bracket lacks a *, and is no call.
_BEFORE_VARIABLES = _FUNCTIONS.keys() - {"pi"}
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_HINTS = {
    "=": "write == to compare",
    "%": "write a percentage as 5%, with no space, or use mod",
    ",": "write decimals with a point",
    "[": "use round brackets",
    "{": "use round brackets",
}


# The names _Step, _Sum and Formula enter the fingerprints of stored studies, so they must stay.
class _Step(NamedTuple):
    """Push a number, a variable or a `_Sum` if ``takes`` is 0, or else apply ``what``."""

    what: Any
    takes: int = 0


class _Sum(NamedTuple):
    """Groups of terms, where those of a group differ only in their numbers and variables."""

    groups: tuple[tuple[tuple[_Step, ...], ...], ...]

    @classmethod
    def of(cls, terms: list[tuple[_Step, ...]]) -> "_Sum":
        groups: dict[Any, list[tuple[_Step, ...]]] = {}
        for term in terms:
            # An exponent stays a plain number, so that whole powers stay products.
            pattern = tuple(
                step if step.takes or after.what == "power" else isinstance(step.what, float)
                for step, after in itertools.pairwise((*term, _Step(None)))
            )
            groups.setdefault(pattern, []).append(term)
        return cls(tuple(map(tuple, groups.values())))


def _operand(what: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(what, _Sum):
        return functools.reduce(jnp.add, [_total(terms, values) for terms in what.groups])
    return values[what] if isinstance(what, str) else what


def _across(operands: list[Any], values: Mapping[str, Any]) -> Any:
    """One operand of each term, along a last axis."""
    places = {what: place for place, what in enumerate(dict.fromkeys(operands))}
    if isinstance(operands[0], float):
        return operands[0] if len(places) == 1 else np.array(operands)
    distinct = jnp.stack(jnp.broadcast_arrays(*(_operand(what, values) for what in places)), -1)
    if len(places) in (1, len(operands)):
        return distinct
    return distinct[..., np.array([places[what] for what in operands])]


def _total(terms: tuple[tuple[_Step, ...], ...], values: Mapping[str, Any]) -> Any:
    if len(terms) == 1:
        return _run(terms[0], values)
    merged = [
        steps[0] if steps[0].takes else _Step(_across([step.what for step in steps], values))
        for steps in zip(*terms, strict=True)
    ]
    each = _run(merged, values)
    return jnp.broadcast_to(each, (*jnp.shape(each)[:-1], len(terms))).sum(-1)


def _run(steps: Iterable[_Step], values: Mapping[str, Any]) -> Any:
    stack: list[Any] = []
    for what, takes in steps:
        if takes:
            stack[-takes:] = [_apply(jnp, what, stack[-takes:])]
        else:
            stack.append(_operand(what, values))
    return stack[0]


def _variables(steps: Iterable[_Step]) -> set[str]:
    found = set()
    for what, takes in steps:
        if isinstance(what, _Sum):
            found |= _variables(step for terms in what.groups for term in terms for step in term)
        elif isinstance(what, str) and not takes:
            found.add(what)
    return found


def _apply(xp: Any, what: str, arguments: list[Any]) -> Any:
    if what in _COMPARISONS.values():
        return xp.where(getattr(operator, what)(*arguments), 1.0, 0.0)
    if what == "logarithm":
        return xp.log(arguments[0]) / xp.log(arguments[1])
    if what == "where":
        return xp.where(arguments[0] != 0, *arguments[1:])
    if what == "power" and xp is jnp and isinstance(arguments[1], float):
        base, exponent = jnp.asarray(arguments[0], float), arguments[1]
        # A whole power is a few products, which are quick and allow a negative base.
        return base ** (
            int(exponent) if exponent.is_integer() and abs(exponent) <= 64 else exponent
        )
    if len(arguments) == 1:
        return getattr(xp, what)(arguments[0])
    return functools.reduce(getattr(xp, what), arguments)


class _Parser:
    """Recursive descent, from the loosest binding to the tightest."""

    def __init__(self, text: str, names: Collection[str], values: Mapping[str, float]) -> None:
        if len(text) > LONGEST:
            raise InputError(
                f"the formula has {len(text):,} characters, and the limit is {LONGEST:,}"
            )
        self.text, self.names, self.values, self.depth = text, names, values, 0
        self.read: set[str] = set()
        self.doubts: dict[str, None] = {}
        self.spellings: dict[str, str] = {}
        self.steps: list[_Step] = []
        self.tokens = _TOKEN.finditer(text.translate(_TYPESET))
        self.advance()
        self.from_spreadsheet = self.token == "="
        if self.from_spreadsheet:
            self.advance()
        self.comparison()
        if self.kind is not None:
            self.unexpected("an operator")

    def advance(self) -> str:
        match, passed = next(self.tokens, None), getattr(self, "token", "")
        self.kind = match.lastgroup if match else None
        self.token = match[self.kind] if match and self.kind else ""
        self.position = match.start(self.kind) if match and self.kind else len(self.text.rstrip())
        return passed

    def refuse(self, complaint: str, position: int | None = None) -> NoReturn:
        position = self.position if position is None else position
        near = " ".join(self.text[max(position - 20, 0) : position + 20].split())
        raise InputError(f"{complaint}, at character {position + 1} (near {near!r})")

    def unexpected(self, wanted: str) -> NoReturn:
        found = repr(self.token[:40]) if self.token else "the end"
        hint = _HINTS.get(self.token, "")
        if wanted != "a value" and (self.kind in ("name", "number") or self.token == "("):
            hint = "write * to multiply"
        self.refuse(f"expected {wanted} but found {found}" + f" ({hint})" * bool(hint))

    def emit(self, what: str, takes: int, position: int) -> None:
        last = self.steps[-takes:]
        if not all(isinstance(step.what, float) for step in last):
            self.steps.append(_Step(what, takes))
            return
        with np.errstate(all="ignore"):
            value = float(_apply(np, what, [np.float64(step.what) for step in last]))
        if not math.isfinite(value):
            self.refuse(f"this part has the value {value}, not a finite number", position)
        self.steps[-takes:] = [_Step(value)]

    def comparison(self, is_condition: bool = False) -> None:
        """Outside a condition, a lone = is more likely meant as a definition."""
        self.sum()
        if self.token in _COMPARISONS or (is_condition and self.token == "="):
            position, sign = self.position, self.advance()
            self.sum()
            self.emit(_COMPARISONS.get(sign, "eq"), 2, position)
            if self.token in _COMPARISONS:
                self.refuse("comparisons cannot be chained: write (a < b) * (b < c)")

    def sum(self) -> None:
        start, sign, position, terms = len(self.steps), "+", self.position, []
        while True:
            self.product()
            terms.append((sign, position, tuple(self.steps[start:])))
            del self.steps[start:]
            if self.token not in _SUMS:
                break
            position, sign = self.position, self.advance()
        if len(terms) >= _LONG_SUM and any(_variables(term) for *_, term in terms):
            signs = {"+": 1.0, "-": -1.0}
            signed = [(_Step(signs[s]), *term, _Step("multiply", 2)) for s, _, term in terms]
            self.steps.append(_Step(_Sum.of(signed)))
            return
        for index, (sign, position, term) in enumerate(terms):
            self.steps += term
            if index:
                self.emit(_SUMS[sign], 2, position)

    def product(self) -> None:
        self.signed()
        while self.token in _PRODUCTS:
            position, sign = self.position, self.advance()
            self.signed()
            self.emit(_PRODUCTS[sign], 2, position)

    def signed(self, after: str = "") -> None:
        """-a^b is -(a^b), and a^b^c is a^(b^c). A spreadsheet reads both the other way."""
        self.depth, position = self.depth + 1, self.position
        if self.depth > DEEPEST:
            self.refuse(f"the formula is nested more than {DEEPEST} deep")
        if self.token in ("+", "-"):
            sign = self.advance()
            self.signed("-" if sign == "-" else after)
            if sign == "-":
                self.emit("negative", 1, position)
        elif self.token == "√":
            self.advance()
            self.signed("√")
            self.emit("sqrt", 1, position)
        else:
            self.atom()
            if (
                re.fullmatch("-?[0-9]+", exponent := self.token.translate(_RAISED))
                and self.kind == "sign"
            ):
                self.advance()
                self.steps.append(_Step(float(exponent[:300])))
                self.emit("power", 2, position)
            elif self.token in ("^", "**"):
                if self.from_spreadsheet and after in ("-", "^"):
                    self.refuse(
                        f"a spreadsheet takes this ^ after the {after} before it: add brackets"
                    )
                self.advance()
                self.signed("^")
                self.emit("power", 2, position)
        self.depth -= 1

    def atom(self) -> None:
        kind, position = self.kind, self.position
        if kind is None or (kind == "sign" and self.token != "("):
            self.unexpected("a value")
        token = self.advance()
        if kind == "number":
            if math.isinf(float(token)):
                self.refuse("this number is too large", position)
            if self.token == "%" and self.position == position + len(token):
                self.advance()
                mantissa, _, exponent = token.lower().partition("e")
                token = f"{mantissa}e{int(exponent[:20] or 0) - 2}"
            self.steps.append(_Step(float(token)))
        elif token == "(":
            self.comparison()
            self.close()
        elif self.token == "(" and (token in _BEFORE_VARIABLES or token not in self.names):
            self.call(token, position)
        else:
            self.variable(token, position)

    def variable(self, token: str, position: int) -> None:
        # The micro sign and the Greek mu look alike, and keyboards give either.
        if token not in self.names and not self.spellings:
            self.spellings = {_normal(name): name for name in self.names}
        name = token if token in self.names else self.spellings.get(_normal(token))
        if name is None and token not in _CONSTANTS:
            hint = (
                "Write exp(1) for Euler's number" if token == "e" else _nearest(token, self.names)
            )
            self.refuse(f"the name {token[:40]!r} is not defined. {hint}", position)
        self.read |= set() if name is None else {name}
        self.steps.append(_Step(_CONSTANTS[token] if name is None else self.values.get(name, name)))

    def call(self, name: str, position: int) -> None:
        if name.lower() not in _FUNCTIONS:
            self.refuse(
                f"there is no function {name[:40]!r}. {_nearest(name, _FUNCTIONS)}", position
            )
        function = name.lower()
        (what, wanted), count = _FUNCTIONS[function], self.arguments(function)
        if function == "log" and count == 2:
            self.emit("logarithm", 2, position)
            return
        if count != wanted and (wanted is not None or count < 2):
            takes = "2 or more" if wanted is None else wanted
            self.refuse(f"{name} takes {takes} values, not {count}", position)
        if function in _UNLIKE_SPREADSHEETS and (name.isupper() or self.from_spreadsheet):
            self.doubts[_UNLIKE_SPREADSHEETS[function]] = None
        if function in ("pi", "not"):
            self.steps.append(_Step(math.pi if function == "pi" else 0.0))
        if function != "pi":
            self.emit(what, count + (function == "not"), position)
        if function == "average":
            self.steps.append(_Step(float(count)))
            self.emit("divide", 2, position)

    def arguments(self, function: str) -> int:
        """Read a call's values, and count them."""
        self.advance()
        count, separator, is_logical = 0, "", function in ("and", "or", "not")
        while self.token != ")" if not count else self.token in (",", ";"):
            if count:
                # In MAX(0,5; x) the comma is a decimal mark.
                if (separator := separator or self.token) != self.token:
                    self.refuse(
                        "values are separated by , or by ;, not both. Write decimals with a point"
                    )
                self.advance()
            self.comparison(is_logical or (function in ("if", "where") and not count))
            if function in ("and", "or"):
                self.steps.append(_Step(0.0))
                self.emit("ne", 2, self.position)
            count += 1
        self.close()
        return count

    def close(self) -> None:
        if self.token != ")":
            self.unexpected("')'")
        self.advance()


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _nearest(name: str, known: Collection[str]) -> str:
    near = [entry for entry in known if entry.lower() == name.lower()]
    near = near or difflib.get_close_matches(name[:100], known, n=1)
    listed = ", ".join(list(known)[:40]) + ", ..." * (len(known) > 40)
    return f"Did you mean {near[0]!r}? Known: {listed}" if near else f"Known: {listed or 'none'}"


def is_name(text: str) -> bool:
    """Whether a formula can refer to a variable by this name."""
    return re.fullmatch(_NAME, text) is not None


def words(text: str) -> list[str]:
    """What ``text`` would read as variables, before it is known which there are."""
    tokens = itertools.pairwise(_TOKEN.finditer(text[:LONGEST]))
    return [token["name"] for token, after in tokens if token["name"] and after["sign"] != "("]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of variables by name. Equal formulas share compiled code."""

    text: str
    steps: tuple[_Step, ...] = dataclasses.field(repr=False)
    doubts: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)

    @property
    def names(self) -> set[str]:
        """The variables that it reads."""
        return _variables(self.steps)

    def __call__(self, /, **values: Any) -> Any:
        return self.evaluate(values)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        return _run(self.steps, values)

    @property
    def is_condition(self) -> bool:
        """Whether it is true or false: a comparison, or several that are joined by AND, OR or NOT."""
        stack: list[bool] = []
        for what, takes in self.steps:
            joins = takes and what in ("minimum", "maximum") and all(stack[-takes:])
            stack[len(stack) - takes :] = [bool(joins or (takes and what in _COMPARISONS.values()))]
        return stack[0]

    def sides(self) -> "tuple[str, Formula] | None":
        """For a comparison such as a <= b, its kind and the formula a - b."""
        what, takes = self.steps[-1]
        if not takes or what not in _COMPARISONS.values():
            return None
        return what, Formula(self.text, (*self.steps[:-1], _Step("subtract", 2)))


def parse(text: str, names: Collection[str]) -> Formula:
    """Parse ``text`` over the variables ``names``, or refuse it with the position of the fault."""
    parser = _Parser(text, names, {})
    return Formula(text, tuple(parser.steps), tuple(parser.doubts))


def worked_out(text: str, values: Mapping[str, float]) -> tuple[float, set[str], tuple[str, ...]]:
    """The value of a formula of known numbers, the names that it read, and any doubts."""
    parser = _Parser(text, values, values)
    return parser.steps[0].what, parser.read, tuple(parser.doubts)
