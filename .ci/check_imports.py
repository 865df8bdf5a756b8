"""Fail if an import runs against jaxrel -> problems -> kernels, or closes a circle.

Also fail if a module reads a private attribute that it does not define itself, or if one outside
kernels/jax_internals imports JAX's inner parts, or if two modules declare a class of one name.
"""

import ast
import graphlib
import importlib.util
import sys
from pathlib import Path

ALLOWED = {"kernels": {"kernels"}, "problems": {"problems", "kernels"}}
INTERNALS = "jax_internals"
INNER_JAX = ("jax._src", "jax.extend", "jax.interpreters", "jax.experimental", "jaxlib.xla_client")
PUBLIC_IN_SPITE_OF_NAME = {"_exit", "_asdict", "_fields", "_make", "_replace"}


def modules(root):
    """Each module's name, file and syntax tree."""
    for layer in ("jaxrel", *ALLOWED):
        for path in sorted((root / layer).rglob("*.py")):
            parts = path.relative_to(root).with_suffix("").parts
            if layer in ALLOWED or parts[1] not in ALLOWED:  # those two are links
                name = ".".join(["jaxrel"] * (layer in ALLOWED) + list(parts))
                yield name, path.relative_to(root), ast.parse(path.read_text(encoding="utf-8"))


def imported(tree, package):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def foreign_privates(tree):
    nodes, own = list(ast.walk(tree)), set(PUBLIC_IN_SPITE_OF_NAME)
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.keyword):
            own.add(getattr(node, "name", None) or node.arg)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "id", None) or getattr(node, "attr", None))
    for node in nodes:
        private = isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]
        if private and node.attr not in own and getattr(node.value, "id", "") != "self":
            yield node.lineno, node.attr


def faults(root):
    found = {name.removesuffix(".__init__"): (name, *rest) for name, *rest in modules(root)}
    graph = {name: set() for name in found}
    classes = {}
    for name, (full, path, tree) in found.items():
        for line, target in imported(tree, full.rpartition(".")[0]):
            top, part, *_ = [*target.split("."), ""]
            allowed = ALLOWED.get(path.parts[0])
            if top in ALLOWED or (allowed and top == "jaxrel" and part not in allowed):
                yield f"{path}:{line}: {path.parts[0]} must not import {target}"
            if target.startswith(INNER_JAX) and INTERNALS not in path.parts:
                yield f"{path}:{line}: only {INTERNALS} may import {target}"
            graph[name] |= {target if target in found else target.rpartition(".")[0]} - {name}
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and classes.setdefault(node.name, path) != path:
                yield f"{path}:{node.lineno}: {classes[node.name]} has a class {node.name} too"
        for line, attribute in () if INTERNALS in path.parts else foreign_privates(tree):
            yield f"{path}:{line}: {attribute} is private to another module"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"these import one another: {' <- '.join(error.args[1])}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).resolve().parents[1])) or 0)
