"""The XML files of one model, joined at their includes. The limits hold for all of them together."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from jaxrel._files.messages import quote
from jaxrel._files.text import read_bytes
from jaxrel.kernels.checks import InputError

MEGABYTES = 50
DEEPEST = 100  # elements inside one another
_MOST_ELEMENTS, _MOST_FILES = 2_000_000, 2000
_REMARKS = ("label", "attributes")
_POINTER = re.compile(r"xpointer\(((?:/(?:[\w-]+|\*))+)\)")


@dataclasses.dataclass(slots=True, eq=False)
class Node:
    """An element, without its remarks. ``file`` is empty in the model's first file."""

    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    children: list["Node"]

    def get(self, key: str) -> str:
        return self.attributes.get(key, "").strip()

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}" if self.file else f"line {self.line}"

    def refuse(self, complaint: str) -> NoReturn:
        raise InputError(f"{self.place}: {complaint}")

    def unsupported(self, reason: str) -> NoReturn:
        self.refuse(f"<{self.tag[:40]}> is not supported. {reason}")

    def parts(self, *counts: int) -> list["Node"]:
        """The children. Their number must be one of ``counts``, or else at least 1."""
        found = len(self.children)
        if found not in counts if counts else not found:
            wanted = " or ".join(map(str, counts)) or "some"
            title = f"<{self.tag[:40]}> {self.get('name')[:60]}".strip()
            self.refuse(
                f"{title} needs {wanted} element{'' if wanted == '1' else 's'}, and has {found}"
            )
        return self.children

    def descendants(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += node.children


class ModelFiles:
    """Reads files. One that is included must lie in the folder of the file that the user named, or below."""

    def __init__(self, first: Path) -> None:
        self._first = first
        self._bytes = self._elements = self._files = 0

    def read(self, path: Path) -> Node:
        """One of the files that the user named."""
        label = "" if path == self._first else str(path)
        try:
            data = read_bytes(path, MEGABYTES)
        except InputError as error:
            raise InputError(f"{label}: {error}" if label else str(error)) from None
        return self._parse(data, label, [path.resolve()], path.parent.resolve(), path.parent, 0)

    def _parse(
        self, data: bytes, label: str, chain: list[Path], folder: Path, base: Path, depth: int
    ) -> Node:
        """``chain`` lists this file after those that include it. Its includes are relative to ``base``."""
        parser = expat.ParserCreate()
        parser.specified_attributes = True  # defaults from a DTD would be copied into every element
        top = Node("", {}, label, 1, [])
        open_nodes = [top]
        self._bytes += len(data)
        if self._bytes > MEGABYTES * 10**6:
            top.refuse(f"the model's files together are larger than the limit of {MEGABYTES} MB")

        def here(tag: str = "", attributes: dict[str, str] | None = None) -> Node:
            return Node(tag, attributes or {}, label, parser.CurrentLineNumber, [])

        def start(tag: str, attributes: dict[str, str]) -> None:
            node = here(tag, attributes)
            self._elements += 1
            if self._elements > _MOST_ELEMENTS:
                node.refuse(f"the model has more than {_MOST_ELEMENTS:,} elements")
            if depth + len(open_nodes) > DEEPEST:
                node.refuse(f"the elements are nested more than {DEEPEST} deep")
            open_nodes.append(node)

        def end(tag: str) -> None:
            node = open_nodes.pop()
            if tag.rpartition(":")[2] == "include":
                open_nodes[-1].children += self._include(
                    node, chain, folder, base, depth + len(open_nodes)
                )
            elif tag not in _REMARKS or len(open_nodes) == 1:
                open_nodes[-1].children.append(node)

        def refuse_entity(name: str, *_: object) -> NoReturn:
            here().refuse(f"XML entities are not expanded, and this file has {quote(name)}")

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
        try:
            parser.Parse(data, True)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            here().refuse(f"this is not sound XML: {str(error).partition(': line')[0][:200]}")
        return top.parts(1)[0]

    def _include(
        self, node: Node, chain: list[Path], folder: Path, base: Path, depth: int
    ) -> list[Node]:
        name = node.get("href") or node.get("file")
        if not name or node.get("parse") not in ("", "xml") or node.children:
            node.refuse(
                "an include needs the name of an XML file, as file or href, and nothing inside it"
            )
        self._files += 1
        if self._files > _MOST_FILES:
            node.refuse(f"the model includes more than {_MOST_FILES:,} files")
        path = _within(folder, base, name, node)
        if path in chain:
            node.refuse(f"{quote(name)} includes itself")
        try:
            data = read_bytes(path, MEGABYTES)
        except InputError as error:
            node.refuse(f"{quote(name)}: {error}")
        root = self._parse(
            data, path.relative_to(folder).as_posix(), [*chain, path], folder, path.parent, depth
        )
        return _pointed_at(root, node)


def _within(folder: Path, base: Path, name: str, node: Node) -> Path:
    """The file that an include names, after any links."""
    rule = "An included file must lie in the model's own folder, or below it"
    if re.match(r"[/\\]|[A-Za-z][\w+.-]*:", name):
        node.refuse(f"{quote(name)} is a URL or an absolute path. {rule}")
    try:
        path = (base / name.replace("\\", "/")).resolve()
        is_inside = path.is_relative_to(folder)
        is_file = is_inside and path.is_file()
    except (OSError, ValueError, RuntimeError):
        is_inside, is_file = True, False
    if not is_inside:
        node.refuse(f"{quote(name)} leads out of the folder. {rule}")
    if not is_file:
        node.refuse(f"the included file {quote(name)} does not exist, or is no plain file")
    return path


def _pointed_at(root: Node, include: Node) -> list[Node]:
    """The elements that an include takes from a file."""
    if not (pointer := include.get("xpointer")):
        return root.children if root.tag == "opsa-mef" else [root]
    if not (path := _POINTER.fullmatch(pointer)):
        include.refuse(
            f"the pointer {quote(pointer)} is not supported. Give a plain path, as in xpointer(/opsa-mef/*)"
        )
    first, *steps = path[1][1:].split("/")
    nodes = [root] if first in ("*", root.tag) else []
    for step in steps:
        nodes = [child for node in nodes for child in node.children if step in ("*", child.tag)]
    if not nodes:
        include.refuse(f"the pointer {quote(pointer)} finds nothing")
    return nodes
