"""What users' programs may rely on, one promise a line.

`python -m tests.interface > tests/stored/interface.txt` records new promises. A line of that file
is never removed or changed.
"""

import dataclasses
import inspect

import typer

import jaxbd
from jaxbd.cli.main import app

HOOKS = {
    "audit",
    "check_rates",
    "log_prob_and_doubt",
    "normalisation",
    "process_message",
    "require",
}
"""Methods through which jaxbd's own parts talk. The manual leaves them out."""


def _parameters(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self":
            continue
        star = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        order = "" if each.kind >= each.KEYWORD_ONLY else f"{place}: "
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        yield f"{name}({order}{star}{each.name}{default})"


def _members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    yield from (f"{name}.{field.name}" for field in fields)
    for member, value in vars(kind).items():
        if member[0] == "_" or member in HOOKS:
            continue
        if inspect.isfunction(getattr(value, "__func__", value)):
            yield from _parameters(f"{name}.{member}", getattr(kind, member))
        elif isinstance(value, property):
            yield f"{name}.{member}"


def promises():
    for name in jaxbd.__all__:
        value = getattr(jaxbd, name)
        if not inspect.isclass(value):
            yield from _parameters(name, value)
        elif issubclass(value, Exception):
            yield f"{name}, a {value.__base__.__name__}"
        else:
            yield from _parameters(name, value.__init__)
            yield from _members(name, value)
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            for flag in each.opts + each.secondary_opts:
                yield f"jaxbd {name} {flag if flag[0] == '-' else 'ARGUMENT'}"


if __name__ == "__main__":
    print(*promises(), sep="\n")
