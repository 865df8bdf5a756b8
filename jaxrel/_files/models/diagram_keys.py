"""The keys that state a diagram, of components or of failure modes."""

from typing import Annotated

from pydantic import Field

from jaxrel._files.messages import at, join_names
from jaxrel._files.models import diagram_parser, schema
from jaxrel._files.models.constants import topological_order
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, TEXT, Whole
from jaxrel._files.text import clean_name
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.diagram import Diagram, network, series

_Node = Annotated[Annotated[str, TEXT] | Annotated[Whole, NUMBER], schema.either("a name")]
_Ends = Annotated[list[_Node], Field(min_length=2, max_length=2)]
_Edge = Annotated[list[_Node], Field(min_length=3, max_length=3)]


class _Network(schema.Keys):
    source: _Node
    sink: _Node
    directed: bool = False
    edges: Annotated[
        Annotated[dict[str, _Ends], TABLE] | Annotated[list[_Edge], LIST],
        schema.either("a table of part = [from, to], or a list of [part, from, to]"),
    ]

    def rows(self) -> list[list[str]]:
        """Each edge as its part and its two ends."""
        if isinstance(self.edges, dict):
            rows = [[part, *ends] for part, ends in self.edges.items()]
        else:
            rows = self.edges
        return [[clean_name(str(name)) for name in row] for row in rows]


_Block = Annotated[
    Annotated[str, TEXT] | Annotated[_Network, TABLE],
    schema.either("a structure in quotes, or a network"),
]


class DiagramKeys(schema.ModelKeys):
    structure: str | None = None
    network: _Network | None = None
    blocks: dict[str, _Block] = Field(default_factory=dict)


def _names_in(block: str | _Network) -> list[str]:
    return (
        diagram_parser.names_in(block)
        if isinstance(block, str)
        else [row[0] for row in block.rows()]
    )


def _build_block(block: str | _Network, blocks: dict[str, Diagram | str]) -> Diagram | str:
    if isinstance(block, str):
        return diagram_parser.parse(block, blocks)
    edges = [(blocks.get(part, part), start, end) for part, start, end in block.rows()]
    return network(
        edges, clean_name(str(block.source)), clean_name(str(block.sink)), block.directed
    )


def build_diagram(keys: DiagramKeys) -> Diagram:
    whole = keys.network if keys.structure is None else keys.structure
    if whole is None or (keys.network and keys.structure is not None):
        raise InputError("give either structure or network. A network can be one of the blocks")
    reads = {name: _names_in(block) for name, block in keys.blocks.items()}
    blocks: dict[str, Diagram | str] = {}
    with at("blocks"):
        order = topological_order(reads)
    for name in order:
        with at(f"blocks.{name}"):
            blocks[name] = _build_block(keys.blocks[name], blocks)
    with at("network" if keys.network else "structure"):
        built = _build_block(whole, blocks)
    used = {word for words in (_names_in(whole), *reads.values()) for word in words}
    if unused := [name for name in blocks if name not in used]:
        raise InputError(f"blocks: the structure does not use {join_names(unused)}")
    return built if isinstance(built, Diagram) else series(built)
