"""Fail if an import runs against the direction jaxrel -> problems -> kernels."""

import ast
import importlib.util
import sys
from pathlib import Path

ALLOWED = {"kernels": {"kernels"}, "problems": {"problems", "kernels"}}


def imported(path, package):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def faults(root):
    for layer, allowed in ALLOWED.items():
        for path in sorted((root / layer).rglob("*.py")):
            package = ".".join(["jaxrel", *path.relative_to(root).parts[:-1]])
            for line, name in imported(path, package):
                top, part, *_ = [*name.split("."), ""]
                if top in ALLOWED or (top == "jaxrel" and part not in allowed):
                    yield f"{path.relative_to(root)}:{line}: {layer} must not import {name}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).resolve().parents[1])) or 0)
