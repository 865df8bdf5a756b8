"""The definitions of an Open-PSA model, and what a name or a path refers to.

An element is public unless it or its container says otherwise. A name is looked for in the container
that uses it, then in those around that, and then among the public names. A path is found in the same way.
"""

import collections
import dataclasses

from jaxrel._files.fault_trees.xml_files import Node
from jaxrel._files.messages import join_names, note, quote

Scope = tuple[str, ...]
EVENTS = ("gate", "basic-event", "house-event")  # these share one namespace
_EVENT_TREES = (
    "event-tree",
    "initiating-event",
    "initiating-event-group",
    "rule",
    "consequence",
    "consequence-group",
)
_LONGEST_NAME = 1000


@dataclasses.dataclass(eq=False, slots=True)
class Definition:
    """A member of a common cause has its ``group``, and its ``node`` is its entry among the members."""

    kind: str
    name: str
    scope: Scope
    node: Node
    group: "Definition | None" = None

    @property
    def path(self) -> str:
        return ".".join((*self.scope, self.name))


def _namespace(kind: str) -> str:
    return "event" if kind in EVENTS else kind


class Definitions:
    def __init__(self, roots: list[Node]) -> None:
        self.all: list[Definition] = []
        self._by_path: dict[tuple[str, str], Definition] = {}
        self._public: dict[tuple[str, str], Definition] = {}
        self._by_name = collections.defaultdict[tuple[str, str], list[Definition]](list)
        self._groups: list[tuple[Definition, bool]] = []
        self._noted: set[Definition] = set()
        for root in roots:
            if root.tag != "opsa-mef":
                root.refuse(f"an Open-PSA model begins with <opsa-mef>, not <{root.tag[:40]}>")
            self._collect(root, (), False)
        for group, is_private in self._groups:
            self._add_members(group, is_private)

    def _collect(self, node: Node, scope: Scope, is_private: bool) -> None:
        kind = node.tag.removeprefix("define-")
        if role := node.get("role"):
            if role not in ("public", "private"):
                node.refuse(f"role must be public or private, not {quote(role)}")
            is_private = role == "private"
        if len(node.get("name")) > _LONGEST_NAME:
            node.refuse(f"a name may have {_LONGEST_NAME:,} characters")
        if node.tag in ("opsa-mef", "model-data", "define-fault-tree", "define-component"):
            inner = (*scope, node.get("name")) if kind != node.tag and node.get("name") else scope
            for child in node.children:
                self._collect(child, inner, is_private)
        elif kind != node.tag and kind in (*EVENTS, "parameter", "CCF-group"):
            definition = self._add(Definition(kind, node.get("name"), scope, node), is_private)
            if kind == "CCF-group":
                self._groups.append((definition, is_private))
        elif kind in _EVENT_TREES:
            node.unsupported("It belongs to an event tree, and only fault trees are read")
        else:
            node.unsupported(
                "Only fault trees, with their events, parameters and common causes, are read"
            )

    def _add(self, definition: Definition, is_private: bool) -> Definition:
        space, name = _namespace(definition.kind), definition.name
        if not name:
            definition.node.refuse("the name is missing")
        rival = self._by_path.get((space, definition.path))
        rival = rival or (None if is_private else self._public.get((space, name)))
        if rival is not None:
            definition.node.refuse(
                f"{quote(name)} is defined twice. It is also in {rival.node.place}"
            )
        self._by_path[space, definition.path] = definition
        if not is_private:
            self._public[space, name] = definition
        self._by_name[space, name].append(definition)
        self.all.append(definition)
        return definition

    def _add_members(self, group: Definition, is_private: bool) -> None:
        """A group defines its members, though they may also be declared with no probability."""
        for use in section(group.node, "members").parts():
            if use.tag not in ("basic-event", "event"):
                use.refuse(f"a member of a common cause is a <basic-event>, not <{use.tag[:40]}>")
            member = self._visible("event", use.get("name"), group.scope)
            if member is None:
                member = self._add(
                    Definition("basic-event", use.get("name"), group.scope, use), is_private
                )
            elif member.group is not None:
                use.refuse(f"{quote(member.name)} is named twice among the common causes")
            elif member.kind != "basic-event" or member.node.children:
                use.refuse(
                    f"{quote(member.name)} gets its probability from this group, and is also defined in "
                    f"{member.node.place}"
                )
            member.group = group

    def _visible(self, space: str, reference: str, scope: Scope) -> Definition | None:
        for depth in range(len(scope), 0, -1):
            if found := self._by_path.get((space, ".".join((*scope[:depth], reference)))):
                return found
        return self._public.get((space, reference)) or self._by_path.get((space, reference))

    def search(self, space: str, reference: str, scope: Scope) -> Definition | None:
        """What a name refers to. A private one may be used from outside if nothing else has that name."""
        others = self._by_name.get((space, reference), [])
        return self._visible(space, reference, scope) or (others[0] if len(others) == 1 else None)

    def find(self, use: Node, scope: Scope) -> Definition:
        kind = use.get("type") or use.tag if use.tag == "event" else use.tag
        space, reference = "event" if use.tag == "event" else _namespace(kind), use.get("name")
        found = self.search(space, reference, scope)
        if found is None:
            if others := self._by_name.get((space, reference)):
                use.refuse(
                    f"{quote(reference)} is private. Give its path: {join_names(d.path for d in others)}"
                )
            use.refuse(
                f"the {kind[:40]} {quote(reference)} is not defined. If another file has it, name or include that too"
            )
        if kind not in ("event", found.kind):
            use.refuse(f"{quote(reference)} is a {found.kind}, not a {kind[:40]}")
        if found not in self._noted and self._visible(space, reference, scope) is None:
            self._noted.add(found)
            note(f"{use.place}: {quote(reference)} is taken to be the private {found.path}")
        return found

    def label(self, definition: Definition) -> str:
        """Its name, or its path if that name is not its alone."""
        key = _namespace(definition.kind), definition.name
        is_plain = len(self._by_name[key]) == 1 or self._public.get(key) is definition
        return definition.name if is_plain else definition.path


def section(group: Node, *tags: str) -> Node:
    """The one child of a common-cause group with one of these tags."""
    found = [child for child in group.children if child.tag in tags]
    if len(found) != 1:
        group.refuse(
            f"the group {quote(group.get('name'))} needs one <{tags[0]}>, and has {len(found)}"
        )
    return found[0]
