"""The checkpoint file: a line that names the format, then records that are only ever appended.

A record is its length and CRC-32, then JSON, then the bytes of the arrays that the JSON points to. A kill can
tear only the last record, which is then dropped.
"""

import contextlib
import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from batcore.errors import CheckpointError

FORMAT_VERSION = 2
SIGNATURE = b"batcore checkpoint "
# In a header, this stands in the place of the backend's name, and the records hold ensembles and not draws.
ENSEMBLE_TEST = "ensemble_test"
_FIRST_LINES = {version: SIGNATURE + b"%d\n" % version for version in range(1, FORMAT_VERSION + 1)}
_FRAME = struct.Struct("<QQI")  # The length of the JSON, that of the arrays, and the CRC-32 of both.
# The run goes on while a record larger than this reaches the disk. A kill loses nothing of it meanwhile.
_LONG_RECORD = 1_000_000


def is_checkpoint(path: str | os.PathLike[str]) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError:
        return False


class CheckpointFile:
    """Reading changes nothing. The first `append` cuts off a torn record."""

    def __init__(self, path: str | os.PathLike[str]):
        self.path = Path(path)
        self._end = 0
        self._syncing: Future[None] | None = None

    def records(self) -> Iterator[dict[str, Any]]:
        self._end = 0
        try:
            with open(self.path, "rb") as file:
                if self._begins_well(file.readline(64)):
                    yield from self._whole_records(file)
        except FileNotFoundError:
            return
        except OSError as error:
            raise CheckpointError(f"The checkpoint {self.path} cannot be read: {error.strerror}.") from error

    def append(self, record: Mapping[str, Any], version: int = 1) -> None:
        """The `version` that comes with the first record is the file's."""
        chunks: list[memoryview] = []
        text = json.dumps(_encode(record, chunks)).encode()
        crc, length = zlib.crc32(text), sum(map(len, chunks))
        for chunk in chunks:
            crc = zlib.crc32(chunk, crc)
        self.wait()
        with self._writing(), open(self.path, "r+b" if self._end else "wb") as file:
            file.seek(self._end)
            file.truncate()
            file.write(b"" if self._end else _FIRST_LINES[version])
            file.writelines([_FRAME.pack(len(text), length, crc), text, *chunks])
            file.flush()
            if length < _LONG_RECORD:
                os.fsync(file.fileno())
            else:
                thread = ThreadPoolExecutor(1)
                self._syncing = thread.submit(_sync_and_close, os.dup(file.fileno()))
                thread.shutdown(wait=False)
            self._end = file.tell()

    def wait(self) -> None:
        """Return once the last record is on the disk, so that even a power cut can tear only the next."""
        syncing, self._syncing = self._syncing, None
        if syncing:
            with self._writing():
                syncing.result()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CheckpointError(
                f"The checkpoint {self.path} cannot be written: {error.strerror}. What it held before is intact."
            ) from error

    def _begins_well(self, line: bytes) -> bool:
        """False for a file that was killed before its first line was whole."""
        if any(first.startswith(line) for first in _FIRST_LINES.values()):
            return line in _FIRST_LINES.values()
        if line.startswith(SIGNATURE):
            version = line[len(SIGNATURE) :].strip().decode(errors="replace")
            raise CheckpointError(
                f"The checkpoint {self.path} has format version {version}, and this batcore reads up to "
                f"version {FORMAT_VERSION}. Upgrade batcore."
            )
        raise CheckpointError(f"{self.path} is not a checkpoint. It was left as it was; choose another path.")

    def _whole_records(self, file: BinaryIO) -> Iterator[dict[str, Any]]:
        size = os.fstat(file.fileno()).st_size
        while len(frame := file.read(_FRAME.size)) == _FRAME.size:
            text_length, arrays_length, crc = _FRAME.unpack(frame)
            if not text_length or file.tell() + text_length + arrays_length > size:
                return
            text, arrays = file.read(text_length), file.read(arrays_length)
            if zlib.crc32(arrays, zlib.crc32(text)) != crc:
                if file.tell() == size:
                    return
                raise CheckpointError(f"The checkpoint {self.path} is damaged before byte {file.tell():,}.")
            self._end = file.tell()
            try:
                record = _decode(json.loads(text), arrays)
            except (ValueError, TypeError, KeyError) as error:
                raise CheckpointError(f"The checkpoint {self.path} is damaged: {error}") from error
            yield record


def _sync_and_close(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _encode(value: Any, chunks: list[memoryview]) -> Any:
    """Dicts are wrapped, so that none can be mistaken for the pointer to an array."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, chunks) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, chunks) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "biuf":
        offset = sum(map(len, chunks))
        chunks.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return {"array": array.dtype.str, "shape": array.shape, "offset": offset}
    raise CheckpointError(
        f"A checkpoint holds arrays, numbers, text, lists and dicts, not {type(value).__name__}."
    )


def _decode(value: Any, arrays: bytes) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _decode(item, arrays) for key, item in value["dict"].items()}
    count = int(np.prod(value["shape"]))
    return (
        np.frombuffer(arrays, np.dtype(value["array"]), count, value["offset"]).reshape(value["shape"]).copy()
    )
