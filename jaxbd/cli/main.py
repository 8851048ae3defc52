"""The `jaxbd` command. Every module in `commands/` is a subcommand with a function `command`.

Those modules import JAX only inside `command`, so that `--help` answers at once.
"""

import pkgutil
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from jaxbd import __version__
from jaxbd.cli import commands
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
    # ArviZ 0.23 announces its successor on import, which says nothing to a user of the command.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    try:
        app(prog_name="jaxbd")
    except (InputError, OSError) as error:
        print(f"jaxbd: {error}", file=sys.stderr)
        sys.exit(1)
