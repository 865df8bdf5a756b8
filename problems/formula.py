"""The parser of formulas in text. Nothing is ever passed to ``eval``.

A formula becomes a list of steps for the stack machine in `formula_evaluation.py`. Parts that
hold no variable are folded into constants, in floating point, while parsing.
"""

import difflib
import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula_evaluation import Formula, Step, apply, grouped_sum, variables_in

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
# Writes an exponent such as ⁻⁶ in plain characters.
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−", "0123456789-+-")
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
_SUMS = {"+": "add", "-": "subtract"}
_PRODUCTS = {"*": "multiply", "/": "divide"}
# Before a bracket these names are calls, even if a variable has the name. With a variable pi,
# though, pi(a + b) only lacks a *.
_ALWAYS_CALLS = _FUNCTIONS.keys() - {"pi"}
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_HINTS = {
    "=": "write == to compare",
    "%": "write a percentage as 5%, with no space, or use mod",
    ",": "write decimals with a point",
    "[": "use round brackets",
    "{": "use round brackets",
}


class _Summand(NamedTuple):
    sign: str
    position: int
    steps: tuple[Step, ...]


class _Parser:
    """Recursive descent: comparison, sum, product, unary and atom bind ever more tightly.

    A formula may use ``names``. Those that have ``values`` are replaced by them.
    """

    def __init__(self, text: str, names: Collection[str], values: Mapping[str, float]) -> None:
        if len(text) > LONGEST:
            raise InputError(
                f"the formula has {len(text):,} characters, and the limit is {LONGEST:,}"
            )
        self.text, self.names, self.values = text, names, values
        self.depth = 0
        self.token = ""
        self.read: set[str] = set()
        self.doubts: dict[str, None] = {}
        self.spellings: dict[str, str] = {}
        self.steps: list[Step] = []
        self.tokens = _TOKEN.finditer(text.translate(_TYPESET))
        self.advance()
        self.from_spreadsheet = self.token == "="
        if self.from_spreadsheet:
            self.advance()
        self.comparison()
        if self.kind is not None:
            self.unexpected("an operator")

    def advance(self) -> str:
        """Move on to the next token, and return the one that was current."""
        passed = self.token
        match = next(self.tokens, None)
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
        self.refuse(f"expected {wanted} but found {found}" + (f" ({hint})" if hint else ""))

    def emit(self, what: str, takes: int, position: int) -> None:
        """Add an operation on the last values, or fold it if they are all constants."""
        constants = [step.what for step in self.steps[-takes:] if isinstance(step.what, float)]
        if len(constants) < takes:
            self.steps.append(Step(what, takes))
            return
        with np.errstate(all="ignore"):
            value = float(apply(np, what, [np.float64(number) for number in constants]))
        if not math.isfinite(value):
            self.refuse(f"this part has the value {value}, not a finite number", position)
        self.steps[-takes:] = [Step(value)]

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
        start = len(self.steps)
        sign = "+"
        position = self.position
        terms: list[_Summand] = []
        while True:
            self.product()
            terms.append(_Summand(sign, position, tuple(self.steps[start:])))
            del self.steps[start:]
            if self.token not in _SUMS:
                break
            position, sign = self.position, self.advance()
        if len(terms) >= _LONG_SUM and any(variables_in(term.steps) for term in terms):
            signs = {"+": 1.0, "-": -1.0}
            signed = [(Step(signs[term.sign]), *term.steps, Step("multiply", 2)) for term in terms]
            self.steps.append(grouped_sum(signed))
            return
        for index, term in enumerate(terms):
            self.steps += term.steps
            if index:
                self.emit(_SUMS[term.sign], 2, term.position)

    def product(self) -> None:
        self.unary()
        while self.token in _PRODUCTS:
            position, sign = self.position, self.advance()
            self.unary()
            self.emit(_PRODUCTS[sign], 2, position)

    def unary(self, after: str = "") -> None:
        """-a^b is -(a^b), and a^b^c is a^(b^c). A spreadsheet reads both the other way."""
        self.depth += 1
        position = self.position
        if self.depth > DEEPEST:
            self.refuse(f"the formula is nested more than {DEEPEST} deep")
        if self.token in ("+", "-"):
            sign = self.advance()
            self.unary("-" if sign == "-" else after)
            if sign == "-":
                self.emit("negative", 1, position)
        elif self.token == "√":
            self.advance()
            self.unary("√")
            self.emit("sqrt", 1, position)
        else:
            self.atom()
            exponent = self.token.translate(SUPERSCRIPTS)
            if self.kind == "sign" and re.fullmatch("-?[0-9]+", exponent):
                self.advance()
                self.steps.append(Step(float(exponent[:300])))
                self.emit("power", 2, position)
            elif self.token in ("^", "**"):
                if self.from_spreadsheet and after in ("-", "^"):
                    self.refuse(
                        f"a spreadsheet takes this ^ after the {after} before it: add brackets"
                    )
                self.advance()
                self.unary("^")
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
            self.steps.append(Step(float(token)))
        elif token == "(":
            self.comparison()
            self.close()
        elif self.token == "(" and (token in _ALWAYS_CALLS or token not in self.names):
            self.call(token, position)
        else:
            self.variable(token, position)

    def variable(self, token: str, position: int) -> None:
        # The micro sign and the Greek mu look alike, and keyboards give either.
        if token not in self.names and not self.spellings:
            self.spellings = {_normalize(name): name for name in self.names}
        name = token if token in self.names else self.spellings.get(_normalize(token))
        if name is None and token not in _CONSTANTS:
            hint = (
                "Write exp(1) for Euler's number"
                if token == "e"
                else _suggestion(token, self.names)
            )
            self.refuse(f"the name {token[:40]!r} is not defined. {hint}", position)
        if name is None:
            self.steps.append(Step(_CONSTANTS[token]))
        else:
            self.read.add(name)
            self.steps.append(Step(self.values.get(name, name)))

    def call(self, name: str, position: int) -> None:
        if name.lower() not in _FUNCTIONS:
            self.refuse(
                f"there is no function {name[:40]!r}. {_suggestion(name, _FUNCTIONS)}", position
            )
        function = name.lower()
        what, wanted = _FUNCTIONS[function]
        count = self.arguments(function)
        if function == "log" and count == 2:
            self.emit("logarithm", 2, position)
            return
        if count != wanted and (wanted is not None or count < 2):
            takes = "2 or more" if wanted is None else wanted
            self.refuse(f"{name} takes {takes} values, not {count}", position)
        if function in _UNLIKE_SPREADSHEETS and (name.isupper() or self.from_spreadsheet):
            self.doubts[_UNLIKE_SPREADSHEETS[function]] = None
        if function == "pi":
            self.steps.append(Step(math.pi))
        elif function == "not":
            self.steps.append(Step(0.0))
            self.emit("eq", 2, position)
        else:
            self.emit(what, count, position)
        if function == "average":
            self.steps.append(Step(float(count)))
            self.emit("divide", 2, position)

    def arguments(self, function: str) -> int:
        """Read a call's values, and count them."""
        self.advance()
        if self.token == ")":
            self.advance()
            return 0
        count = 0
        separator = ""
        is_logical = function in ("and", "or", "not")
        while not count or self.token in (",", ";"):
            if count:
                # In MAX(0,5; x) the comma is a decimal mark.
                separator = separator or self.token
                if separator != self.token:
                    self.refuse(
                        "values are separated by , or by ;, not both. Write decimals with a point"
                    )
                self.advance()
            self.comparison(is_logical or (function in ("if", "where") and not count))
            if function in ("and", "or"):
                self.steps.append(Step(0.0))
                self.emit("ne", 2, self.position)
            count += 1
        self.close()
        return count

    def close(self) -> None:
        if self.token != ")":
            self.unexpected("')'")
        self.advance()


def _normalize(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _suggestion(name: str, known: Collection[str]) -> str:
    near = [entry for entry in known if entry.lower() == name.lower()]
    near = near or difflib.get_close_matches(name[:100], known, n=1)
    listed = ", ".join(list(known)[:40]) + (", ..." if len(known) > 40 else "")
    return f"Did you mean {near[0]!r}? Known: {listed}" if near else f"Known: {listed or 'none'}"


def is_name(text: str) -> bool:
    """Whether a formula can refer to a variable by this name."""
    return re.fullmatch(_NAME, text) is not None


def variable_names(text: str) -> list[str]:
    """What ``text`` would read as variables, before it is known which there are."""
    tokens = itertools.pairwise(_TOKEN.finditer(text[:LONGEST]))
    return [token["name"] for token, after in tokens if token["name"] and after["sign"] != "("]


def parse(text: str, names: Collection[str]) -> Formula:
    """Parse ``text`` over the variables ``names``, or refuse it with the position of the fault."""
    parser = _Parser(text, names, {})
    return Formula(text, tuple(parser.steps), tuple(parser.doubts))


class FoldedFormula(NamedTuple):
    value: float
    names: set[str]  # those that it read
    doubts: tuple[str, ...]


def fold(text: str, values: Mapping[str, float]) -> FoldedFormula:
    """Evaluate a formula whose variables all have known ``values``."""
    parser = _Parser(text, values, values)
    value = parser.steps[0].what
    assert isinstance(value, float)
    return FoldedFormula(value, parser.read, tuple(parser.doubts))
