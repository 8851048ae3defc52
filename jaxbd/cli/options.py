"""What flags are declared with. None stands for "not given"."""

from collections.abc import Callable
from typing import Any

import typer

Text = str | None
Texts = list[str] | None
Number = float | None
Count = int | None


def panel(title: str) -> Callable[..., Any]:
    """A maker of the options that `--help` shows under this title."""

    def option(metavar: str, help: str, *names: str) -> Any:
        return typer.Option(
            *names, metavar=metavar or None, help=help, rich_help_panel=title, show_default=False
        )

    return option
