"""Writing files so that a crash never leaves half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` once it is whole."""
    path = Path(path)
    if path.exists() and not path.is_file():
        yield path  # A pipe or a device is written to, never replaced.
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.strerror and error.filename in (None, os.fspath(partial)):
            error.filename = os.fspath(path)  # The user never named the temporary file.
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    with replacing(path) as partial:
        if isinstance(content, str):
            # The name of a file, quoted in a report, may hold bytes that are not UTF-8.
            content = content.encode(errors="backslashreplace")
        partial.write_bytes(content)
