"""A file's bytes: found, decompressed, and recoded as UTF-8 with plain line ends."""

import codecs
import difflib
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from sarscore.errors import SarscoreError, warn
from sarscore.io import archives
from sarscore.io.capacity import check_memory

MAX_TEXT_BYTES = 8 << 30
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_file(path: Any) -> Path:
    """Return `path` as a Path with ~ expanded, refusing a URL, a folder, and a missing or empty file."""
    if not isinstance(path, str | os.PathLike):
        raise SarscoreError(f"Expected the path of a file, not {type(path).__name__}.")
    if "://" in str(path):
        raise SarscoreError(f"{path} is an address, and sarscore reads only local files. Download it first.")
    file = Path(path).expanduser()
    with reading(file, "a file"):
        if file.is_dir():
            raise SarscoreError(f"{file} is a folder. Name a file in it.")
        if not file.exists():
            siblings = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
            near = difflib.get_close_matches(file.name, siblings, n=1, cutoff=0.75)
            hint = f" Did you mean {file.with_name(near[0])}?" if near else ""
            raise SarscoreError(f"The file {file} does not exist.{hint}")
        if file.is_file() and not file.stat().st_size:
            raise SarscoreError(f"{file} is empty.")
    return file


def suffix_of(path: Path) -> str:
    """Return the suffix that tells the format, lower-case and without its dot: "csv" for a.CSV.gz.

    A zip archive has that of its shapefile, or of its one file.
    """
    if path.suffix.lower() == ".zip":
        with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
            inside = [Path(name).suffix.lower().lstrip(".") for name in archives.members(archive)]
        if "shp" in inside or (len(inside) == 1 and inside[0]):
            return "shp" if "shp" in inside else inside[0]
    inner = Path(path.stem) if path.suffix.lower() in _COMPRESSED_SUFFIXES else path
    return inner.suffix.lower().lstrip(".")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into an error that names the file."""
    try:
        yield
    except (SarscoreError, Warning, MemoryError):
        raise
    except Exception as error:
        raise SarscoreError(
            f"{path} could not be read as {kind}: {str(error).strip() or repr(error)}"
        ) from error


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes, decompressed if need be, refusing a file too large to parse in memory."""
    with reading(path, "a file"), path.open("rb") as file:
        need = archives.MEMORY_PER_BYTE * path.stat().st_size
        check_memory(need, f"Reading {path}", "Keep only the rows and columns that you need.")
        return archives.unpacked(file, path, MAX_TEXT_BYTES)


def seekable(path: Path) -> Path | BinaryIO:
    """Return what another library can open: the path or, if it is compressed, a stream of its content."""
    return io.BytesIO(read_bytes(path)) if path.suffix.lower() in _COMPRESSED_SUFFIXES else path


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a file's text as UTF-8 bytes with LF line ends. A byte-order mark overrides `encoding`."""
    data = read_bytes(path)
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding or _unmarked_utf16(data)
    )
    if encoding is None and (declared := _XML_ENCODING.match(data)):
        encoding = declared[1].decode()
    if encoding is None and b"\0" in data[:4096].rstrip(b"\0"):
        raise SarscoreError(
            f"{path} holds NUL bytes, so it is not plain text. Give it the suffix of its format, or pass "
            "format=."
        )
    if encoding is not None or not data.isascii():
        data = _decode(data, encoding, path).replace("\ufeff", "").encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a\0")  # DOS ends a file with control-Z
    if not data or data.isspace():
        raise SarscoreError(f"{path} is empty.")
    return data


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10 else None


def _decode(data: bytes, encoding: str | None, path: Path) -> str:
    """Return the bytes as text. With no `encoding`, try UTF-8, then Windows-1252 with a warning."""
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise SarscoreError(f'encoding={encoding!r} is unknown. Try "utf-8", "utf-16" or "cp1252".') from None
    except UnicodeDecodeError as error:
        start, line = error.start, data.count(b"\n", 0, error.start) + 1
    if encoding is not None:
        raise SarscoreError(f"Line {line} of {path} is not valid {encoding}. Pass the file's own encoding=.")
    valid = len(re.findall(r"[^\0-\x7f\ufffd]", replaced := data.decode(errors="replace")))
    if valid > replaced.count("\ufffd"):
        raise SarscoreError(
            f"{path} is mostly UTF-8, but line {line} is not. Correct that line, or pass encoding=."
        )
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise SarscoreError(
            f'Line {line} of {path} is neither UTF-8 nor Windows-1252. Pass encoding=, such as "cp1250" or '
            '"cp932".'
        ) from None
    word = (
        re.split(r"[\s,;|]", text[max(start - 20, 0) : start])[-1]
        + re.split(r"[\s,;|]", text[start : start + 20])[0]
    )
    warn(
        f"{path.name} is not UTF-8 and does not name its code page, so it was read as Windows-1252: line "
        f'{line} has {word!r}. Pass encoding="cp1252" if that is right, and the true encoding if not.'
    )
    return text
