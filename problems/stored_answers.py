"""A black box's arguments as a key, and its answer as text. Reading an answer runs no code."""

import collections
import contextlib
import hashlib
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.problems.returned import real_values


def signature_of(function: Callable[..., object]) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return None


def point_key(
    signature: inspect.Signature | None, values: Sequence[object], named: Mapping[str, object]
) -> bytes | None:
    """A digest of the arguments' bits, or None if one of them is neither numbers nor text.

    It is the same whether they are passed by position or by name, wherever the function cannot tell.
    """
    if signature is not None:
        with contextlib.suppress(TypeError):  # the call will report it
            bound = signature.bind(*values, **named)
            values, named = bound.args, bound.kwargs
    digest = hashlib.blake2b(digest_size=16)
    for name, value in [*enumerate(values), *named.items()]:
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            return None
        if array.dtype.hasobject or np.ma.isMaskedArray(value):
            return None
        digest.update(repr((name, array.dtype.str, array.shape)).encode() + array.tobytes())
    return digest.digest()


def _as_array(answer: object) -> np.ndarray:
    """Bools and integers stay so, since a bool must be refused as a margin later too."""
    is_plain = isinstance(answer, np.ndarray | np.generic) and not np.ma.isMaskedArray(answer)
    if is_plain and (array := np.asarray(answer)).dtype.kind in "biuf" and array.itemsize <= 8:
        return array
    try:
        return np.asarray(real_values("it", answer, margin=True))
    except ValueError:
        if (array := np.asarray(answer)).dtype.kind == "b" and not np.ma.is_masked(answer):
            return array
        raise


def _plain(answer: object) -> object:
    if type(answer) in (float, int, bool):
        return answer
    if isinstance(answer, Mapping):
        if not all(isinstance(name, str) for name in answer):
            raise TypeError
        return {"dict": {name: _plain(value) for name, value in answer.items()}}
    if isinstance(answer, list):
        return [_plain(part) for part in answer]
    if isinstance(answer, tuple):
        return {"tuple": _plain(list(answer)), "fields": getattr(answer, "_fields", ())}
    array = _as_array(answer)
    return {"array": array.ravel().tolist(), "dtype": array.dtype.name, "shape": array.shape}


def _restored(plain: Any) -> object:
    if isinstance(plain, list):
        return [_restored(part) for part in plain]
    if not isinstance(plain, dict):
        return plain
    if "dict" in plain:
        return {name: _restored(value) for name, value in plain["dict"].items()}
    if "tuple" in plain:
        parts = map(_restored, plain["tuple"])
        if plain["fields"]:
            make_class: Callable[..., type] = collections.namedtuple
            return make_class("Answer", plain["fields"], rename=True)(*parts)
        return tuple(parts)
    return np.array(plain["array"], plain["dtype"]).reshape(plain["shape"])[()]


def _rows(answer: object, count: int) -> list[object]:
    if isinstance(answer, Mapping):
        columns = [_rows(values, count) for values in answer.values()]
        return [dict(zip(answer, row, strict=True)) for row in zip(*columns, strict=True)]
    array = _as_array(answer)
    if array.shape[:1] != (count,):  # a box overlooks axes of length 1
        array = array[None] if count == 1 else array.squeeze()
    return list(array)


def as_texts(answer: object, rows: int | None) -> list[str] | None:
    """A text for each of the ``rows`` of a vectorised answer, or else one. None if it is not numbers."""
    try:
        parts = [answer] if rows is None else _rows(answer, rows)
        texts = [json.dumps(_plain(part), separators=(",", ":")) for part in parts]
    except (TypeError, ValueError):
        return None
    return texts if len(texts) == (rows or 1) else None


def from_text(text: str) -> Any:
    return _restored(json.loads(text))


def from_rows(texts: Sequence[str]) -> object:
    """A vectorised answer. A row of one NaN is a point that failed as a whole."""
    rows = [from_text(text) for text in texts]
    names = next((list(row) for row in rows if isinstance(row, dict)), None)
    if names is None:
        return _stacked(rows)
    return {
        name: _stacked([row[name] if isinstance(row, dict) else row for row in rows])
        for name in names
    }


def _stacked(rows: list[Any]) -> np.ndarray:
    """A batch of one point may have come back with more or fewer axes than a larger one."""
    shape = max(map(np.shape, rows), key=lambda own: (np.prod(own), -len(own)))
    return np.stack([np.reshape(row, shape) for row in rows])
