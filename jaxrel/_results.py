"""What results share: values by the user's own names, and their text for a terminal or a notebook."""

import html
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxrel.kernels.types import AnyArray, Floats, Texts

_Column = TypeVar("_Column")
_MOST_ROWS = 60


def unwrap_scalar(value: ArrayLike) -> Any:
    """A single value as Python's own number or text. An array or a tracer stays as it is."""
    if isinstance(value, jax.core.Tracer):
        return value
    array = np.asarray(value)
    return array if array.ndim else array.item()


class Named(dict[Any, Any]):
    """Values by name. It is a dict that also serves as an array, with the names along the last axis.

    Attributes:
        vectors: The names whose values are vectors. Each takes as many places as it has entries.
    """

    vectors: frozenset[Hashable] = frozenset()

    @classmethod
    def of(cls, names: Iterable[str], table: AnyArray) -> "Named":
        """Give each place on the last axis of ``table`` a name."""
        return cls.from_layout(((name, None) for name in names), table)

    @classmethod
    def from_layout(cls, layout: Iterable[tuple[Hashable, int | None]], table: AnyArray) -> "Named":
        """Cut the last axis of ``table``. ``layout`` gives each name the size of its vector, or None."""
        named, first = cls(), 0
        for name, size in layout:
            if size:
                named[name] = unwrap_scalar(table[..., first : first + size])
                named.vectors |= {name}
            else:
                named[name] = unwrap_scalar(table[..., first])
            first += size or 1
        return named

    def in_order(self, names: Iterable[Hashable]) -> "Named":
        """The same values, in the order of ``names``."""
        names = tuple(names)
        return _unflatten((names, self.vectors), [self[name] for name in names])

    def entries(self) -> dict[str, Floats]:
        """A plain dict, with a name such as "S[0]" for each entry of a vector."""
        flat: dict[str, Floats] = {}
        for name, value in self.items():
            if name in self.vectors:
                for k in range(value.shape[-1]):
                    flat[f"{name}[{k}]"] = unwrap_scalar(value[..., k])
            else:
                flat[name] = value
        return flat

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.stack(list(self.entries().values()), axis=-1).astype(dtype or float)

    def __missing__(self, key: Hashable) -> Floats:
        """Let a whole number pick a value by its place, as in an array."""
        if isinstance(key, int) and -len(self) <= key < len(self):
            return list(self.values())[key]
        raise KeyError(key)


_NamesAndVectors = tuple[tuple[Hashable, ...], frozenset[Hashable]]


def _flatten(named: Named) -> tuple[list[Floats], _NamesAndVectors]:
    return list(named.values()), (tuple(named), named.vectors)


def _unflatten(structure: _NamesAndVectors, values: Iterable[Floats]) -> Named:
    names, vectors = structure
    named = Named(zip(names, values, strict=True))
    named.vectors = vectors
    return named


jax.tree_util.register_pytree_node(Named, _flatten, _unflatten)


def result_repr(
    title: str,
    status: Texts,
    caveat: str,
    metrics: Mapping[str, Floats | jax.Array],
    digits: int = 6,
) -> str:
    """The ``repr`` of a result: its metrics and status, or for many cases a count of each status."""
    if np.ndim(status):
        labels, counts = np.unique(status, return_counts=True)
        parts = [f"shape {np.shape(status)}"]
        parts += [f"{count} {label}" for label, count in zip(labels, counts, strict=True)]
    else:
        parts = [f"{name} {value:z.{digits}g}" for name, value in metrics.items()]
        parts.append(str(status))
    text = ", ".join(parts)
    return f"<{title}: {text}. {caveat}>" if caveat else f"<{title}: {text}>"


def result_table(columns: Mapping[str, Mapping[str, Floats]], formats: Sequence[str]) -> str:
    """For a terminal: a row for each name of the first column, with each column in its format."""
    names = list(next(iter(columns.values())))
    rows = [["", *columns]]
    for name in names[:_MOST_ROWS]:
        pairs = zip(columns.values(), formats, strict=True)
        rows.append(
            [name, *(format(own[name], spec) if name in own else "" for own, spec in pairs)]
        )
    first, *widths = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    left_out = len(names) - _MOST_ROWS
    return "\n".join(lines + [f"and {left_out} more"] * (left_out > 0))


def result_html(result: object, message: str, **columns: Mapping[str, object]) -> str:
    """For a notebook: a result's ``repr``, a table with a row for each name, and its message."""
    names = list(next(iter(columns.values()), ()))
    rows = [_html_row("", *columns)]
    for name in names[:_MOST_ROWS]:
        rows.append(_html_row(name, *(column.get(name, "") for column in columns.values())))
    left_out = len(names) - _MOST_ROWS
    more = f"<p>and {left_out} more</p>" if left_out > 0 else ""
    title = _html_text(repr(result)[1:-1])
    return f"<p><b>{title}</b></p><table>{''.join(rows)}</table>{more}<p>{_html_text(message)}</p>"


def _html_row(*cells: object) -> str:
    return "<tr>" + "".join(f"<td>{_html_text(cell)}</td>" for cell in cells) + "</tr>"


def _html_text(value: object) -> str:
    with np.printoptions(threshold=6, precision=6):
        return html.escape(f"{value:z.12g}" if isinstance(value, float) else str(value))


def prefix_clashes(
    columns: Mapping[str, _Column], taken: Container[str], prefix: str
) -> dict[str, _Column]:
    """A user's columns, with a prefix on each name that a column of results has too."""
    return {(prefix + name if name in taken else name): column for name, column in columns.items()}
