"""`jaxbd fit`: a dated tree in, rates through time out."""

import inspect
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbd.cli.cache import keep_compiled_code
from jaxbd.cli.cluster import parse_devices
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.outputs import DERIVED, RESULT
from jaxbd.cli.resume import long_run
from jaxbd.errors import InputError


def command(files: list[Path] | None = None, **given: Any) -> None:
    """Estimate rates through time from a dated tree or sequences, and say whether they changed.

    Writes result.nc and report.html, with tables and plots beside them.

    \b
    Species:    jaxbd fit geckos.tre --rho 0.89 --out geckos
    Fossils:    jaxbd fit crocs.tre --rho 25 --mass-extinctions 0.5 --out crocs
    Epidemics:  jaxbd fit ebola.nex --epidemic --uninfectious-rate 36.5 --out ebola
    Diversity:  jaxbd fit warblers.tre --model diversity --out warblers
    Traits:     jaxbd fit lizards.tre --traits parity.csv --out lizards
    Sequences:  jaxbd fit --alignment geckos.nex --root-age 'uniform(19,29)' --out geckos
    """
    files = files or []
    if given.get("alignment"):
        # In `--alignment A B C`, all but the first arrive as arguments.
        given["alignment"] = files = [*given["alignment"], *files]
    elif len(files) != 1:
        raise typer.BadParameter("Give one TREE, or --alignment and its files.")
    given["devices"] = parse_devices(given.get("devices"))
    flags = Flags(files[0], **given)
    if not 0 <= flags.seed < 2**31:
        raise InputError(f"--seed takes a whole number from 0 to {2**31 - 1}.")
    out = flags.out or Path(f"{flags.tree.stem}_fit")
    with long_run(out, (RESULT, *DERIVED), vars(flags)) as folder:
        keep_compiled_code()
        import_module(f"jaxbd.cli.fit.{_analysis(flags)}").run(flags, folder)


def _analysis(flags: Flags) -> str:
    if flags.alignment:
        flags.refuse(
            "needs a given tree, not --alignment.",
            "traits",
            *["model"] * (flags.model != "episodic"),
        )
        return "sequences.run"
    if flags.traits:
        flags.refuse("and --traits are different analyses. Give one.", "model")
        return "traits.run"
    model = flags.choice("model", "episodic", "diversity")
    return "diversity.run" if model == "diversity" else "run"


# Typer reads a command's flags from its signature.
_FILES = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="TREE", help="A dated tree, such as Newick or NEXUS.", show_default=False
    ),
]
_tree, *_options = inspect.signature(Flags).parameters.values()
_options.insert(0, _tree.replace(name="files", default=None, annotation=_FILES))
command.__signature__ = inspect.Signature(_options)  # type: ignore[attr-defined]
command.__annotations__ = {each.name: each.annotation for each in _options}
