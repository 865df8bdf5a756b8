"""The part of XLA's foreign function interface that `host_calls` needs, declared with ctypes.

It follows ``xla/ffi/api/c_api.h``, which jaxlib ships. XLA keeps that layout within a major version.
"""

import ctypes
import math
from ctypes import POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax.numpy as jnp
import numpy as np

_MAJOR_VERSION, _NEEDED_MINOR_VERSION = 0, 3
_CANCELLED = 1
_DTYPES = {
    **{1: np.bool_, 2: np.int8, 3: np.int16, 4: np.int32, 5: np.int64},
    **{6: np.uint8, 7: np.uint16, 8: np.uint32, 9: np.uint64},
    **{10: np.float16, 11: np.float32, 12: np.float64, 16: jnp.bfloat16},
    **{15: np.complex64, 18: np.complex128},
}
_HEADER: list[Any] = [("struct_size", c_size_t), ("extension", c_void_p)]


class _Version(Structure):
    _fields_ = (*_HEADER, ("major", c_int), ("minor", c_int))


class _Metadata(Structure):
    _fields_ = (("struct_size", c_size_t), ("version", _Version))


class _MetadataExtension(Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


class _Buffer(Structure):
    _fields_ = (
        *_HEADER,
        ("dtype", c_int),
        ("data", c_size_t),
        ("rank", c_int64),
        ("dims", POINTER(c_int64)),
    )


class _Buffers(Structure):
    _fields_ = (*_HEADER, ("size", c_int64), ("types", c_void_p), ("list", c_size_t))


class _Text(Structure):
    _fields_ = (("start", c_void_p), ("length", c_size_t))


class _Attributes(Structure):
    _fields_ = (
        *_HEADER,
        ("size", c_int64),
        ("types", c_void_p),
        ("names", c_void_p),
        ("values", POINTER(POINTER(_Text))),
    )


class CallFrame(Structure):
    """What XLA gives a handler. A handler that sets ``future`` suspends the program."""

    _fields_ = (
        *_HEADER,
        ("api", c_void_p),
        ("context", c_void_p),
        ("stage", c_int),
        ("inputs", _Buffers),
        ("outputs", _Buffers),
        ("attributes", _Attributes),
        ("future", c_void_p),
    )


class Future(Structure):
    """The arguments of the functions that create a future and complete it."""

    _fields_ = (*_HEADER, ("future", c_void_p), ("error", c_void_p))


class _RunId(Structure):
    _fields_ = (*_HEADER, ("context", c_void_p), ("run_id", c_int64))


class _Error(Structure):
    _fields_ = (*_HEADER, ("message", c_char_p), ("code", c_int))


_FUTURE_SIZE, _RUN_ID_SIZE = ctypes.sizeof(Future), ctypes.sizeof(_RunId)
# A brief function keeps Python's global lock. One that runs the program on must release it.
_Brief = ctypes.PYFUNCTYPE(c_void_p, c_void_p)
_Resuming = ctypes.CFUNCTYPE(c_void_p, c_void_p)
Handler = ctypes.CFUNCTYPE(c_void_p, c_void_p)


class _ApiTable(Structure):
    _fields_ = (
        *_HEADER,
        ("version", _Version),
        ("internal", c_void_p),
        ("create_error", _Brief),
        ("unused", c_void_p * 12),
        ("create_future", _Brief),
        ("set_available", _Resuming),
        ("set_error", _Resuming),
        ("get_run_id", _Brief),
    )


class Api:
    """XLA's functions, from the table that each `CallFrame` points to."""

    def __init__(self, address: int) -> None:
        table = _ApiTable.from_address(address)
        self._create_error, self._create_future = table.create_error, table.create_future
        self._set_available, self._set_error = table.set_available, table.set_error
        self._get_run_id = table.get_run_id

    def run_id(self, frame: CallFrame) -> int:
        """A number that tells this execution of a program from all others."""
        query = _RunId(_RUN_ID_SIZE, None, frame.context)
        self._get_run_id(ctypes.addressof(query))
        return query.run_id

    def error(self, message: str) -> int:
        arguments = _Error(ctypes.sizeof(_Error), None, message.encode(), _CANCELLED)
        return self._create_error(ctypes.addressof(arguments))

    def suspend(self, frame: CallFrame) -> Future:
        future = Future(_FUTURE_SIZE)
        self._create_future(ctypes.addressof(future))
        frame.future = future.future
        return future

    def resume(self, future: Future) -> None:
        """Run the program on this thread, until it ends or is suspended again."""
        self._set_available(ctypes.addressof(future))

    def cancel(self, future: Future) -> None:
        future.error = self.error("the program was cancelled")
        self._set_error(ctypes.addressof(future))


def declare_version(frame: CallFrame) -> None:
    """Answer XLA's question when the handler is registered. XLA refuses another major version."""
    version = _MetadataExtension.from_address(frame.extension).metadata.contents.version
    version.major = _MAJOR_VERSION
    version.minor = max(_ApiTable.from_address(frame.api).version.minor, _NEEDED_MINOR_VERSION)


def text_attribute(frame: CallFrame) -> str:
    text = frame.attributes.values[0].contents
    return ctypes.string_at(text.start, text.length).decode()


class _View(np.ndarray):
    """It does not print its numbers, as a traceback may outlive the memory that holds them."""

    def __repr__(self) -> str:
        return f"<a buffer of XLA, {self.dtype}{list(self.shape)}>"

    __str__ = __repr__


def views(buffers: _Buffers) -> list[np.ndarray]:
    """Arrays that share the memory of the buffers."""
    arrays: list[np.ndarray] = []
    for pointer in (POINTER(_Buffer) * buffers.size).from_address(buffers.list):
        buffer = pointer.contents
        shape, dtype = buffer.dims[: buffer.rank], np.dtype(_DTYPES[buffer.dtype])
        memory: Any = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(
            buffer.data
        )
        arrays.append(_View(shape, dtype, memory if len(memory) else None))
    return arrays
