"""An output folder, checked before any work."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxbd.errors import InputError


@contextmanager
def claim_folder(folder: Path, files: Iterable[str], *, overwrite: bool) -> Iterator[Path]:
    """Make the folder; take it away again if it is new and the run leaves nothing in it."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    for path in (folder / name for name in files):
        if path.is_dir():
            raise InputError(f"{path} is a folder, so it cannot be written. Choose another --out.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} exists. Pass --overwrite to replace that result, or choose another --out."
            )
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"jaxbd")
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
            ) from error
        yield folder
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()
