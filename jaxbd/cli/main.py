"""The `jaxbd` command. Every module in `commands/` is a subcommand with a function `command`.

Those modules import JAX only inside `command`, so that `--help` answers at once.
"""

import io
import os
import pkgutil
import sys
import textwrap
import warnings
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from jaxbd import __version__
from jaxbd.cli import cluster, commands
from jaxbd.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for module in pkgutil.iter_modules(commands.__path__):
    app.command(module.name)(import_module(f"{commands.__name__}.{module.name}").command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxbd {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Birth-death models of phylogenetic trees: when did rates change, and by how much?"""


def main() -> None:
    """Every failure is one line and a status: 1 for the input, 2 for the usage, 70 for a bug."""
    # ArviZ 0.23 announces its successor on import, which says nothing to a user of the command.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # It may lack the letters of a name.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Without arguments Typer prints the help itself, which is no failure to report.
            status = app(prog_name="jaxbd", standalone_mode=len(sys.argv) < 2)
    except Exception as error:
        if os.environ.get("JAXBD_TRACEBACK"):
            raise
        _fail(error)
    sys.exit(status or 0)


def _fail(error: Exception) -> NoReturn:
    status, message = 1, str(error)
    # Typer's usage errors are Click's or its own copy of them, depending on the version.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "jaxbd")
        status, message = 2, f"{error.format_message().rstrip('.')}. See '{command} --help'."
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in message:
        message = "Out of memory. Use fewer tips, trees, epochs or chains, or a larger machine."
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    elif not isinstance(error, InputError | OSError):
        fault = textwrap.shorten(f"{type(error).__name__}: {error}", 300)
        status = 70
        message = f"Internal error ({fault}). Please report it; JAXBD_TRACEBACK=1 shows where."
    _tell(message)
    cluster.leave_at_once(status)
    sys.exit(status)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _tell(f"warning: {message}")


def _tell(message: str) -> None:
    print("jaxbd:", *message.splitlines(), file=sys.stderr)
