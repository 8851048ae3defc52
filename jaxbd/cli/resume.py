"""The folder of a long command, with the checkpoint from which `--resume` goes on."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.metadata import version
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jaxbd import __version__
from jaxbd.cli import cluster
from jaxbd.cli.folder import claim_folder
from jaxbd.errors import InputError
from jaxbd.formats.atomic import write_atomically
from jaxbd.formats.text import MAX_BYTES

RESUME_HELP = "Go on with the same command's unfinished run in DIR."
_UNRELATED = ("out", "overwrite", "resume", "quiet", "devices")
_PLACE = ".checkpoint"
_LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "optax", "arviz", "numpy", "scipy")
_MANIFEST_VERSION = 1
_STREAM = "unknown: the input was a stream"


def digest(path: Path) -> str:
    if not path.is_file():
        return _STREAM
    if path.stat().st_size > MAX_BYTES:
        return "unknown: the input is too large to be read"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def long_run(folder: Path, files: Iterable[str], given: Mapping[str, Any]) -> Iterator[Path]:
    """Gives the folder to write to. `given` is every flag, with paths for the input files."""
    in_cluster = given.get("devices") == "cluster"
    if not in_cluster or cluster.join():
        with _checkpointed(folder, files, given):
            if in_cluster:
                cluster.copy_from_first(folder / _PLACE)
            yield folder
        return
    # The others resume a copy of the first one's run, which also checks that their input is its.
    with TemporaryDirectory() as name, redirect_stdout(unread := StringIO()):
        cluster.copy_from_first(Path(name) / _PLACE)
        own = {**given, "resume": True, "overwrite": False}
        with _checkpointed(Path(name), files, own), redirect_stderr(unread):
            yield Path(name)


@contextmanager
def _checkpointed(folder: Path, files: Iterable[str], given: Mapping[str, Any]) -> Iterator[None]:
    """The checkpoint goes once all is written."""
    place = folder / _PLACE
    manifest, resume, overwrite = place / "run.json", given["resume"], given["overwrite"]
    record = {
        "format": _MANIFEST_VERSION,
        "flags": {
            name: _identity(value) for name, value in given.items() if name not in _UNRELATED
        },
        "versions": {"jaxbd": __version__} | {name: version(name) for name in _LIBRARIES},
    }
    is_unfinished = manifest.is_file()
    if resume and overwrite:
        raise InputError("--resume goes on with a run, and --overwrite starts anew. Give one.")
    if resume and is_unfinished:
        _check_same(manifest, json.loads(json.dumps(record)))
    elif any(place.glob("*.npz")) and not overwrite:
        raise InputError(
            f"{folder} holds an unfinished run. Pass --resume to go on with it, or --overwrite."
        )
    elif resume and any((folder / name).exists() for name in files):
        raise InputError(f"The run in {folder} has finished. To repeat it, pass --overwrite.")
    with claim_folder(folder, files, overwrite=overwrite or resume):
        # Only now, so that a bad folder is answered without loading NumPy.
        from jaxbd.formats.checkpoint import keeping

        if not (resume and is_unfinished):
            shutil.rmtree(place, ignore_errors=True)
            place.mkdir()
            write_atomically(manifest, json.dumps(record))
        for name in files:
            for left_by_a_kill in folder.glob(f".{name}.*.partial"):
                left_by_a_kill.unlink()
        try:
            with keeping(place / "stage"):
                yield
        except InputError:
            if not any(place.glob("*.npz")):
                shutil.rmtree(place)
            raise
        shutil.rmtree(place)


def _identity(value: Any) -> Any:
    """A file is known by its content, so that it may move."""
    if isinstance(value, list | tuple):
        return [_identity(each) for each in value]
    return {"sha256": digest(value)} if isinstance(value, Path) else value


def _check_same(manifest: Path, now: dict[str, Any]) -> None:
    anew = "or pass --overwrite to start anew."
    try:
        then = json.loads(manifest.read_text("utf-8"))
        flags, versions = dict(then["flags"]), dict(then["versions"])
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{manifest} is damaged. Restore it, {anew}") from error
    for name, release in versions.items():
        if now["versions"].get(name) != release:
            raise InputError(
                f"The run began with {name} {release}, and another gives other draws. Install "
                f"that, {anew}"
            )
    for name in dict.fromkeys([*now["flags"], *flags]):
        old, new = flags.get(name), now["flags"].get(name)
        label = f"the {name}" if name in ("tree", "source") else "--" + name.replace("_", "-")
        if _STREAM in json.dumps(new):
            raise InputError(f"No file is there to compare for {label}. Give its path, {anew}")
        if old != new:
            was = (
                "other data for"
                if "sha256" in json.dumps([old, new])
                else "no"
                if old is None
                else f"{old} for"
            )
            raise InputError(f"The unfinished run had {was} {label}. Give the same, {anew}")
