"""Compressed files and zip archives: what is in them, and their bytes if those fit in memory."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from sarscore.errors import SarscoreError, some
from sarscore.io.capacity import available_memory, check_memory, format_bytes

MEMORY_PER_BYTE = 3
"""The least that reading takes for each byte of text: the text, a copy, and the numbers parsed from it."""

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_SYSTEM_FILES = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|Thumbs\.db$)")
# Files that describe the data, rather than hold it.
_README = re.compile(r"(read.?me|licen[cs]e|copying|citation)([._-].*)?|.*\.(pdf|html?|md|docx?)", re.I)
_CHUNK = 1 << 24


def members(archive: zipfile.ZipFile) -> list[str]:
    """Return an archive's file names, without system files, and without documentation if there are others."""
    names = [name for name in archive.namelist() if not name.endswith("/") and not _SYSTEM_FILES.search(name)]
    return [name for name in names if not _README.fullmatch(PurePosixPath(name).name)] or names


def check_archive(archive: zipfile.ZipFile, path: Path) -> None:
    """Refuse an archive that another library is about to unpack whole, if it would not fit."""
    size = sum(member.file_size for member in archive.infolist())
    check_memory(size, f"Unpacking {path}", "Save less data in it, or use a machine with more memory.")


def unpacked(file: BinaryIO, path: Path, limit: int) -> bytes:
    """Return a file's bytes, decompressed if they are zip, gzip, bzip2 or xz, to at most `limit` bytes."""
    data = file.read()
    source = io.BytesIO(data)
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(source)
        if len(names := members(archive)) != 1:
            raise SarscoreError(
                f"{path} is an archive of {len(names)} files ({some(names)}). Unpack it and name one of "
                'them; if it is a workbook, pass format="excel".'
            )
        _check_unpacked(archive.getinfo(names[0]).file_size, path, limit, available_memory())
        return archive.read(names[0])
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, data):
            with decompress(source) as stream:
                return _bounded(stream, source, len(data), path, limit)
    return data


def _bounded(stream: BinaryIO, source: BinaryIO, packed: int, path: Path, limit: int) -> bytes:
    """Return a stream's decompressed bytes, refusing as soon as they exceed the limit or the memory.

    These formats do not state their size reliably, so the error extrapolates it from the part unpacked so
    far.
    """
    text, room = io.BytesIO(), available_memory()
    while chunk := stream.read(_CHUNK):
        text.write(chunk)
        if text.tell() > min(limit, room / MEMORY_PER_BYTE):
            _check_unpacked(text.tell() * packed / source.tell(), path, limit, room)
    return text.getvalue()


def _check_unpacked(size: float, path: Path, limit: int, room: float) -> None:
    if size * MEMORY_PER_BYTE > room:
        raise SarscoreError(
            f"{path} unpacks to about {format_bytes(size)}, so reading it needs at least "
            f"{format_bytes(size * MEMORY_PER_BYTE)} of memory, and {format_bytes(room)} is available. "
            "Keep only the rows and columns that you need, or use a machine with more memory."
        )
    if size > limit:
        raise SarscoreError(f"{path} unpacks to more than {limit:,} bytes, the limit.")
