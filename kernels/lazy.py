"""Let a package import each of its names on first use, as a command needs few of them."""

import importlib
import sys
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(package: str, homes: Mapping[str, str]) -> tuple[Callable[..., Any], ...]:
    """The package's ``__getattr__`` and ``__dir__``.

    ``homes`` gives, for each module inside it, the names that it defines. With none, the module
    itself is the name.
    """
    modules = {
        name: module for module, names in homes.items() for name in names.split() or [module]
    }
    namespace = vars(sys.modules[package])

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{modules[name]}")
        namespace[name] = getattr(module, name) if homes[modules[name]] else module
        return namespace[name]

    return find, lambda: sorted({*namespace, *modules})
