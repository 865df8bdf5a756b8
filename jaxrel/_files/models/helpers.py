"""Run a model's Python file in isolation. Its *helpers* are the modules of its own folder.

Python holds one module of each name, so two models that each import their `loads.py` would share the
first. A model's helpers therefore hide all others while it is loaded or imports one. Afterwards they stay
in `sys.modules`, where pickle looks for them, only as long as no other helper has had their name.
"""

import ast
import collections
import contextlib
import functools
import importlib.abc
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import machinery
from pathlib import Path
from typing import NamedTuple, Protocol

_PREFIX = "_jaxrel_model_"
# This name and `Helpers.importing` are compiled into users' functions, by whose instructions stored
# studies know them. So both must stay.
_GLOBAL = "__jaxrel_helpers__"
_CACHED_FUNCTION = type(functools.cache(abs))
_lock = threading.RLock()
# For each helper's name, a hash of the files of each model that had one of that name.
_versions = collections.defaultdict[str, set[int]](set)


class _File(NamedTuple):
    """A helper's source. A package has ``folders``, and no ``path`` if it has no __init__.py."""

    path: str | None
    code: bytes
    folders: list[str] | None


class _Cached(Protocol):
    @property
    def __wrapped__(self) -> Callable[..., object]: ...

    def cache_parameters(self) -> Mapping[str, object]: ...


class _Module(types.ModuleType):
    """A helper. It is pickled by value, even if it and another import each other."""

    def __reduce__(self) -> tuple[object, ...]:
        state = {key: value for key, value in vars(self).items() if key != "__builtins__"}
        return _Module, (self.__name__,), state


def _registered_helpers() -> dict[str, _Module]:
    modules = sys.modules.copy().items()
    return {name: module for name, module in modules if type(module) is _Module}


@contextlib.contextmanager
def unlisted() -> Iterator[None]:
    """Take all helpers out of `sys.modules`, so that cloudpickle sends their functions by value."""
    with _lock:
        listed = {name: sys.modules.pop(name) for name in _registered_helpers()}
        try:
            yield
        finally:
            sys.modules.update(listed)


def _rebuild_cached(function: Callable[..., object], size: int | None, typed: bool) -> object:
    return functools.lru_cache(size, typed)(function)


def _reduce_cached(cached: _Cached, protocol: int) -> object:
    """Pickle would send a cached function by its name, which a worker cannot look up."""
    return _rebuild_cached, (cached.__wrapped__, *cached.cache_parameters().values())


def _top_level(name: str) -> str:
    return name.partition(".")[0]


def _imported_by(node: ast.AST) -> list[str]:
    """The top-level names in an import statement. A relative import has none."""
    if isinstance(node, ast.Import):
        return [_top_level(alias.name) for alias in node.names]
    return (
        [_top_level(node.module or "")]
        if isinstance(node, ast.ImportFrom) and not node.level
        else []
    )


def _is_installed(place: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(place).parts)


def _exists_elsewhere(name: str) -> bool:
    spec = machinery.PathFinder.find_spec(name)
    module = sys.modules.get(name)
    return bool((spec and spec.origin) or getattr(module, "__file__", None))


class Helpers(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The modules in a file's folder, and in those that it adds to `sys.path`.

    Each is read once, while the model is loaded, and never from a compiled copy, which may be stale.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._folders = [str(path.parent.resolve())]
        self._code = b""
        self._files: dict[str, _File] = {}
        self._modules: dict[str, types.ModuleType] = {}
        self._hidden: dict[str, types.ModuleType] = {}
        self._outer_path: list[str] | None = None  # sys.path as it was, while this is active

    def run(self, code: bytes) -> types.ModuleType:
        module = types.ModuleType(_PREFIX + self._path.stem)
        module.__file__ = str(self._path.resolve())
        self._code = code
        with self.importing():
            # Dataclasses look the module up. Once it is unlisted, its functions travel by value.
            sys.modules[module.__name__] = module
            try:
                self._execute(code, str(self._path), module)
            finally:
                sys.modules.pop(module.__name__, None)
            for file in list(self._files.values()):
                self._read_ahead(file.code)
            self._read_ahead(code)
        return module

    @contextlib.contextmanager
    def importing(self, *names: str) -> Iterator[None]:
        """Let imports find the helpers. Those with these names hide other modules of the name."""
        with _lock, self._activate() if self._outer_path is None else contextlib.nullcontext():
            for name in names:
                self._read(name)
            yield

    @contextlib.contextmanager
    def _activate(self) -> Iterator[None]:
        """Put the helpers and their folders into Python's import system, and then restore it."""
        self._outer_path = list(sys.path)
        sys.path[:0] = self._folders
        sys.meta_path.insert(0, self)
        for name in filter(str.isidentifier, [*self._files, *_registered_helpers()]):
            self._hide(name)
        others = set(sys.modules)
        self._name_modules("")
        sys.modules.update(self._modules)
        try:
            yield
        finally:
            new = {*sys.modules} - (others - self._hidden.keys())
            self._modules = {
                k: sys.modules.pop(k) for k in sorted(new) if _top_level(k) in self._files
            }
            self._name_modules(_PREFIX)
            sys.modules.update(self._hidden)
            self._register_modules()
            sys.meta_path.remove(self)
            self._folders = self._added_folders()
            for folder in self._folders:
                sys.path.remove(folder)
            self._hidden = {}
            self._outer_path = None

    def _register_modules(self) -> None:
        """Leave in `sys.modules` each helper whose name no other module or model has had."""
        version = hash((self._code, *(file.code for file in self._files.values())))
        for top in set(map(_top_level, self._modules)):
            _versions[top].add(version)
            if top in sys.modules and not isinstance(sys.modules[top], _Module):
                continue
            for name in [name for name in _registered_helpers() if _top_level(name) == top]:
                del sys.modules[name]
            if len(_versions[top]) == 1:
                sys.modules |= {
                    k: module for k, module in self._modules.items() if _top_level(k) == top
                }

    def _name_modules(self, prefix: str) -> None:
        """While inactive, a helper has a prefix, so that it is not taken for a library's module."""
        for name, module in self._modules.items():
            if isinstance(module, _Module):
                module.__name__ = prefix + name

    def _hide(self, top: str) -> None:
        if top in sys.modules:
            self._hidden |= {
                k: sys.modules.pop(k) for k in list(sys.modules) if _top_level(k) == top
            }

    def _added_folders(self) -> list[str]:
        outer = sys.path if self._outer_path is None else self._outer_path
        added = collections.Counter(sys.path) - collections.Counter(outer)
        # The model's own folder counts even if the model is part of an installed package.
        return [own for own in added.elements() if own in self._folders or not _is_installed(own)]

    def _read(self, name: str) -> None:
        """Read the files of the helper of this top-level name, if there is one."""
        reserved = ("jaxrel", "__main__", *sys.builtin_module_names)
        # A model that is named like a library, and imports that, does not mean itself.
        is_model = name == self._path.stem and name in sys.stdlib_module_names
        if name in self._files or name in reserved or is_model:
            return
        for folder in self._added_folders():
            # A new finder, as Python's own remember which files a folder had.
            finder = machinery.FileFinder(str(folder), (machinery.SourceFileLoader, [".py"]))
            spec = finder.find_spec(name)
            if spec and (spec.origin or not _exists_elsewhere(name)):
                self._hide(name)
                self._read_files(name, Path(folder, name).resolve(), spec)
                return

    def _read_files(self, name: str, place: Path, spec: machinery.ModuleSpec) -> None:
        if spec.submodule_search_locations is None:
            path = Path(spec.origin or "").resolve()
            self._files[name] = _File(str(path), path.read_bytes(), None)
            return
        self._files[name] = _File(None, b"", [str(place)])
        for path in sorted(place.rglob("*.py"), key=lambda own: own.stem == "__init__"):
            parts = [name, *path.relative_to(place).with_suffix("").parts]
            self._files.setdefault(".".join(parts[:-1]), _File(None, b"", [str(path.parent)]))
            folders = [str(path.parent)] if parts[-1] == "__init__" else None
            with contextlib.suppress(OSError):  # such as an editor's link that leads nowhere
                file = _File(str(path), path.read_bytes(), folders)
                self._files[".".join(parts[:-1] if folders else parts)] = file

    def _read_ahead(self, code: bytes) -> None:
        """Read what a function would import later, when the files may be changed or out of reach."""
        waiting = [code]
        while waiting:
            known = set(self._files)
            with contextlib.suppress(SyntaxError, ValueError):  # it is reported if it is imported
                for node in ast.walk(ast.parse(waiting.pop())):
                    for name in _imported_by(node):
                        self._read(name)
            waiting += (file.code for name, file in self._files.items() if name not in known)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        if path is None:
            self._read(name)
        if (file := self._files.get(name)) is None:
            return None
        spec = machinery.ModuleSpec(name, self, origin=file.path)
        spec.submodule_search_locations = file.folders
        spec.has_location = bool(file.path)
        return spec

    def create_module(self, spec: machinery.ModuleSpec) -> types.ModuleType:
        return _Module(spec.name)

    def exec_module(self, module: types.ModuleType) -> None:
        file = self._files[module.__name__]
        self._execute(file.code, file.path or module.__name__, module)

    def _execute(self, code: bytes, path: str, module: types.ModuleType) -> None:
        tree = ast.parse(code, path)
        _ImportRewriter(self).visit(tree)
        vars(module)[_GLOBAL] = self
        exec(compile(ast.fix_missing_locations(tree), path, "exec"), vars(module))
        for value in vars(module).values():
            if isinstance(value, _CACHED_FUNCTION) and value.__module__ == module.__name__:
                vars(value)["__reduce_ex__"] = functools.partial(_reduce_cached, value)

    def is_library(self, name: str) -> bool:
        """Whether it is installed, and no helper has its name."""
        self._read(name)
        if name in self._files or name in ("jaxrel", *sys.stdlib_module_names):
            return name not in self._files
        spec = machinery.PathFinder.find_spec(name)
        places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
        return any(map(_is_installed, places))


class _ImportRewriter(ast.NodeTransformer):
    """Make each import that may mean a helper run inside `Helpers.importing`, even in a function."""

    def __init__(self, helpers: Helpers) -> None:
        self._helpers = helpers
        self._depth = 0  # of functions inside one another

    def visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.Import | ast.ImportFrom):
            outer_depth = self._depth
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                self._depth += 1
            self.generic_visit(node)
            self._depth = outer_depth
            return node
        names = _imported_by(node)
        # A stored study knows a function by its instructions, so those are changed only if need be.
        if names == ["__future__"] or (
            self._depth and names and all(map(self._helpers.is_library, names))
        ):
            return node
        method = ast.Attribute(ast.Name(_GLOBAL, ast.Load()), "importing", ast.Load())
        call = ast.Call(method, [ast.Constant(name) for name in names], [])
        return ast.copy_location(ast.With([ast.withitem(call)], [node]), node)
