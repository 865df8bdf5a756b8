"""A model's TOML text, and the files that it names."""

import dataclasses
import re
import tomllib
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxrel._files import text
from jaxrel._files.messages import at, join_names, quote
from jaxrel._files.models.constants import Constants
from jaxrel._files.models.helpers import Helpers
from jaxrel._files.tables.table import TableSummary
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.formula_evaluation import Value

MEGABYTES = 5
FORMAT = 1
# The parser's memory grows with the square of the number of parts in a key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
# Advice for a line that is not valid TOML, by a pattern that the line matches.
_HINTS = {
    "[“”‘’]": "Use straight quotation marks",
    r"\\": "Write a path with /",
    r"^[^=\"'#]*[^\x00-\x7f]": 'Put a name with other letters than a to z in quotes, as in "σ"',
    r"= *-?\d+,\d": "Write decimals with a point",
    r"= *[\d.]+ *%": "Write a percentage as a fraction",
    r"= *-?\.\d": "Write a 0 before the point",
    r"= *(?!true|false|inf|nan)[^\W\d]": "Put text in quotes",
}


@dataclasses.dataclass(frozen=True)
class Record:
    """The constants and the tables that were read with a model, which the command line needs."""

    constants: Constants = dataclasses.field(default_factory=Constants)
    tables: list[TableSummary] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Source:
    """A model file. The paths in it are relative to its folder."""

    path: Path
    content: str
    record: Record
    _modules: dict[Path, types.ModuleType] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, path: Path, record: Record | None = None) -> "Source":
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".py"):
            raise InputError("a model is a TOML file, which may name this file")
        return cls(path, text.decode(text.read_bytes(path, MEGABYTES), path), record or Record())

    def keys(self) -> dict[str, object]:
        if _ENDLESS_KEY.search(self.content):
            raise InputError("a key has over 100 parts")
        try:
            keys = tomllib.loads(self.content)
        except RecursionError:
            raise InputError("brackets are nested too deeply") from None
        except ValueError as error:
            raise InputError(self._explain(str(error))) from None
        version = keys.pop("format", FORMAT)
        if type(version) is not int or version < 1:
            raise InputError(f"format: expected {FORMAT} but found {quote(version)}")
        if version > FORMAT:
            raise InputError(
                f"this file has format {version}, and this jaxrel reads format {FORMAT}. "
                "Upgrade jaxrel"
            )
        return keys

    def _explain(self, complaint: str) -> str:
        place = re.search(r"at line (\d+)", complaint)
        line = self.content.split("\n")[int(place[1]) - 1 if place else -1].strip()[:1000]
        hint = next((f". {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
        if re.match("Cannot (overwrite|declare|mutate|redefine)|Duplicate", complaint):
            hint = ". This name is given twice"
        quoted = f" in {quote(line)}" if line else ""
        return f"not valid TOML: {complaint[:200]}{quoted}{hint}"

    def beside(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")

    def python(self, reference: str) -> Callable[..., Value]:
        """The function or class that "file.py:name" means. The file is run, once for the model."""
        file, _, name = reference.rpartition(":")
        if not file.lower().endswith(".py") or not name.isidentifier():
            raise InputError(f'expected "file.py:name" but found {quote(reference)}')
        path = self.beside(file)
        with at(path):
            if path not in self._modules:
                self._modules[path] = _run_python_file(path)
            return _definition(self._modules[path], name)


def _definition(module: types.ModuleType, name: str) -> Any:
    """A function, a class or an algorithm that a user's file defines."""
    usable = {
        key: value
        for key, value in vars(module).items()
        if callable(value) or isinstance(value, Algorithm)
    }
    if name not in usable:
        own = [key for key in usable if key[0] != "_"]
        raise InputError(f"it defines no function or class {name}, only: {join_names(own)}")
    return usable[name]


def defined_in(path: Path, name: str) -> Any:
    """Run a user's Python file, and return what it calls by this name."""
    with at(path):
        return _definition(_run_python_file(path), name)


def _run_python_file(path: Path) -> types.ModuleType:
    code = text.read_bytes(path, MEGABYTES)
    try:
        return Helpers(path).run(code)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f"line {frame.lineno} " for frame in frames if frame.filename == str(path)]
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"{lines[-1] if lines else 'running it '}raised {cause}") from error
