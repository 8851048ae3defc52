"""From a path to text: size limits, compression and encodings, for every reader."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxbd.errors import InputError

MAX_BYTES = 2 * 2**30
"""The largest file, packed or unpacked."""

MOST_TITLE_LINES = 30
LINE = re.compile(r"\S[^\r\n]*+")
"""A line that is not blank, without its indent."""

_CHUNK = 2**22
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# As in Windows itself, the five bytes without a letter stay distinct.
_WINDOWS_1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)""")
_OTHER_PACKING = {
    b"PK\3\4": "a zip archive or a workbook",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, unpacked if it is gzip, bzip2 or xz."""
    with _opened(path) as file:
        check_size(os.fstat(file.fileno()).st_size)
        return read_stream(file)


def read_stream(file: Any) -> bytes:
    """The same for a binary file that is already open."""
    buffer = io.BytesIO()
    buffer.writelines(_chunks(file))
    if not (unpacker := _unpacker(data := buffer.getvalue())):
        return data
    with _unpacking():
        # Measure first, keeping nothing, so that a bomb is refused in little memory.
        size = sum(map(len, _chunks(unpacker(io.BytesIO(data)))))
        return unpacker(io.BytesIO(data)).read(size)


@contextmanager
def open_unpacked(path: str | os.PathLike[str]) -> Iterator[Any]:
    """A binary stream of the same content, of any length."""
    with _opened(path) as file:
        if unpacker := _unpacker(file.peek(8)):
            with _unpacking():
                yield unpacker(file)
        else:
            yield file


def _unpacker(start: bytes) -> Callable[..., Any] | None:
    return next((each for magic, each in _UNPACKERS.items() if start.startswith(magic)), None)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            yield file
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("There is no such file. Check the path.") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be opened ({cause}). Check the path.") from error


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"The archive is damaged ({error}). Copy it again.") from error


def _chunks(file: Any) -> Iterator[bytes]:
    size = 0
    while chunk := file.read(_CHUNK):
        check_size(size := size + len(chunk))
        yield chunk


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The content is larger than the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Thin or split the file."
        )


def decode(data: bytes) -> str:
    return decode_or_guess(data)[0]


def decode_or_guess(data: bytes) -> tuple[str, bool]:
    """Text by its byte-order mark or NULs, as UTF-8, or as its XML declaration says.

    Failing these, bytes that are not UTF-8 are guessed to be Windows-1252, and the flag is True.
    """
    for magic, kind in _OTHER_PACKING.items():
        if data.startswith(magic):
            raise InputError(f"This is {kind}, not text. Unpack it, or export it as a text file.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not encoding and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return clean(data.decode(encoding or "utf-8")), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"This is not valid {encoding} text. Save it as UTF-8.") from None
    if declared := _DECLARED.match(data[:200]):
        with suppress(LookupError, ValueError):
            if (text := data.decode(declared[1].decode())).lstrip().startswith("<?xml"):
                return clean(text), False
    return clean(data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)), True


def clean(text: str) -> str:
    if "\0" in text:
        raise InputError("This is binary data, not text. Export it as a text file.")
    text = text.removeprefix("\ufeff").rstrip("\x1a")
    # Text that was copied with its Markdown fence keeps its line numbers.
    if fence := re.match(r"```\w*(?=[\r\n])", text):
        return text[fence.end() :].rstrip().removesuffix("```")
    return text


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the file or tree at fault in front of any InputError."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from error.__cause__


def excerpt(text: str, width: int = 60) -> str:
    """A short, quoted, one-line form of some input, for a message."""
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def listing(names: Iterable[str], most: int = 3) -> str:
    names = list(names)
    shown = ", ".join(map(excerpt, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(number: Any, noun: str) -> str:
    plural = noun + ("es" if noun.endswith("ch") else "s")
    return f"{number} {noun if number == 1 else plural}"
