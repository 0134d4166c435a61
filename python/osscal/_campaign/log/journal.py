"""What a sampler has worked out from its calls, so that it need not make them again on resuming."""

import struct
from collections.abc import Callable
from hashlib import blake2b
from typing import BinaryIO
from zlib import crc32

import numpy as np

from ..._support import Floats

# Each record: the digest of its key, its rows, its columns (0 for a vector), a checksum, and then
# its values as little-endian doubles
_HEAD = struct.Struct("<16sIII")
_MOST_BYTES = 200_000_000  # beyond these, only vectors are kept


class Journal:
    def __init__(self, file: BinaryIO, subject: bytes) -> None:
        """The file is open to read and append. It starts anew unless it is about this `subject`,
        and is cut where a kill has left a record unfinished."""
        self._file, self._places = file, dict[bytes, int]()
        file.seek(0)
        if file.read(len(subject)) != subject:
            file.truncate(0)
            file.write(subject)
        self._end = file.seek(len(subject))
        while (record := self._read()) is not None:
            self._places[record[0]], self._end = self._end, file.tell()
        file.truncate(self._end)

    def _read(self) -> tuple[bytes, Floats] | None:
        if len(head := self._file.read(_HEAD.size)) < _HEAD.size:
            return None
        digest, rows, columns, checksum = _HEAD.unpack(head)
        content = self._file.read(min(size := 8 * rows * max(columns, 1), _MOST_BYTES))
        if not size or len(content) != size or crc32(content) != checksum:
            return None
        values = np.frombuffer(content, "<f8").astype(np.float64)
        return digest, values.reshape(rows, columns) if columns else values

    def remembered(self, key: bytes, work: Callable[[], Floats]) -> Floats:
        if (digest := blake2b(key, digest_size=16).digest()) in self._places:
            self._file.seek(self._places[digest])
            if record := self._read():
                return record[1]
        content = (values := work()).astype("<f8").tobytes()
        if values.ndim == 1 or self._end + len(content) < _MOST_BYTES:
            columns = values.shape[1] if values.ndim > 1 else 0
            self._end += self._file.write(
                _HEAD.pack(digest, len(values), columns, crc32(content)) + content
            )
            self._file.flush()
        return values
