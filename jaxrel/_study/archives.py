"""NumPy archives whose comment holds a checksum of the rest, and a quick way to read small ones.

`zipfile` and NumPy take 60 µs to open each array, which is most of the time that a study of many
small files takes to load. ``bench/million.py`` measures the gain.
"""

import functools
import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping

import numpy as np

_CHECKSUM_BYTES = 8
# Larger archives gain nothing from being read directly, and may use the format's 64-bit fields.
_SMALL_BYTES = 2**20
# What precedes each member of a zip file. These fields are its signature, its compressed size, and
# the lengths of its name and of its extra field.
_MEMBER_HEADER = struct.Struct("<4s14xI4xHH")
_MEMBER_SIGNATURE = b"PK\x03\x04"
# A .npy file of version 1 begins with these 8 bytes, and then the length of its header.
_NPY_PREFIX = struct.Struct("<8sH")


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(memoryview(content)[:-_CHECKSUM_BYTES])


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> bytes:
    """The bytes of an archive, which `numpy.load` can read too."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.comment = bytes(_CHECKSUM_BYTES)
        for name, array in arrays.items():
            member = io.BytesIO()
            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            archive.writestr(f"{name}.npy", member.getvalue())
    content = file.getvalue()
    return content[:-_CHECKSUM_BYTES] + _checksum(content)


class ArrayArchive:
    """The arrays of an archive, each unpacked on request. Damage raises an error of any type."""

    def __init__(self, content: bytes) -> None:
        self._unpack: Callable[[str], bytes]
        is_intact = content.endswith(_checksum(content))
        if is_intact and len(content) <= _SMALL_BYTES:
            members = _compressed_members(content)
            self.size = len(members)
            self._unpack = lambda name: zlib.decompress(members[name], -zlib.MAX_WBITS)
            return
        archive = zipfile.ZipFile(io.BytesIO(content))
        # The first release wrote no checksum of the whole, so each member's own is checked.
        if not is_intact and archive.testzip() is not None:
            raise zipfile.BadZipFile
        self.size = len(archive.namelist())
        self._unpack = archive.read

    def array(self, name: str) -> np.ndarray:
        content = self._unpack(f"{name}.npy")
        start = _NPY_PREFIX.size + _NPY_PREFIX.unpack_from(content)[1]
        shape, fortran_order, dtype = _parse_header(content[:start])
        values = np.frombuffer(content, dtype, offset=start)
        return values.reshape(shape, order="F" if fortran_order else "C").copy()


def _compressed_members(content: bytes) -> dict[str, bytes]:
    """Those of a small and intact archive from `pack_arrays`, by their file names."""
    members: dict[str, bytes] = {}
    position = 0
    while True:
        signature, size, name_length, extra_length = _MEMBER_HEADER.unpack_from(content, position)
        if signature != _MEMBER_SIGNATURE:
            return members
        position += _MEMBER_HEADER.size
        name = content[position : position + name_length].decode()
        position += name_length + extra_length
        members[name] = content[position : position + size]
        position += size


@functools.lru_cache(maxsize=256)  # the files of a study repeat a few headers
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(header)
    np.lib.format.read_magic(file)
    return np.lib.format.read_array_header_1_0(file)
