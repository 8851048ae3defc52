"""`jaxbd simulate`: trees from the episodic birth-death process."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbd.errors import InputError

MAX_NODES_WRITTEN = 50_000_000


def _list(text: str) -> Any:
    return typer.Option(help=text, metavar="X[,X...]")


def command(
    birth: Annotated[str, _list("Birth rate, or one for each epoch, youngest first.")],
    age: Annotated[float, typer.Option(help="Age of the root, or of the origin of a stem.")],
    death: Annotated[str, _list("Death rate.")] = "0",
    sampling: Annotated[str | None, _list("Rate of fossil or serial sampling. Default: 0.")] = None,
    removal: Annotated[str, _list("Chance that serial sampling ends a lineage.")] = "0",
    rho: Annotated[float, typer.Option(help="Chance of sampling at the present.")] = 1.0,
    breaks: Annotated[str | None, _list("Ages between epochs. Default: equal epochs.")] = None,
    mass_extinction: Annotated[str, _list("Chance of dying at each break.")] = "0",
    burst: Annotated[str, _list("Chance of splitting at each break.")] = "0",
    mass_sampling: Annotated[
        str | None, _list("Chance of being sampled at each break. Default: 0.")
    ] = None,
    mass_removal: Annotated[str, _list("Chance that sampling at a break ends a lineage.")] = "0",
    start: Annotated[str, typer.Option(help="crown or stem.")] = "crown",
    condition: Annotated[
        str | None,
        typer.Option(help="sampled (the default), survival, sampled_and_extant, tips or none."),
    ] = None,
    extant_tips: Annotated[
        int | None, typer.Option(help="Draw exactly this many extant tips.")
    ] = None,
    diversified_from: Annotated[
        int | None, typer.Option(help="Choose the extant tips to span a clade of this size.")
    ] = None,
    complete: Annotated[
        bool, typer.Option("--complete", help="Keep unsampled lineages, as tips x1, x2...")
    ] = False,
    trees: Annotated[int, typer.Option(min=1, help="How many trees to draw.")] = 1,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Random seed.")] = 0,
    out: Annotated[Path | None, typer.Option(help="File to write. Default: print.")] = None,
    file_format: Annotated[
        str | None,
        typer.Option("--format", help="newick or nexus. Default: by the file's extension."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Simulate trees, and write them as Newick or NEXUS."""
    import numpy as np

    is_nexus = out is not None and out.suffix.lower() in (".nex", ".nexus", ".nxs")
    chosen: Any = file_format or ("nexus" if is_nexus else "newick")
    if chosen not in ("newick", "nexus"):
        raise InputError(f"--format is newick or nexus, not {chosen!r}.")
    if out is not None:
        _check_writable(out, overwrite)
    if trees > MAX_NODES_WRITTEN:
        raise InputError(f"--trees takes at most {MAX_NODES_WRITTEN:,}. Draw fewer at a time.")
    lists = {
        "birth": birth,
        "death": death,
        "sampling": sampling,
        "removal": removal,
        "breaks": breaks,
        "mass_extinction": mass_extinction,
        "burst": burst,
        "mass_sampling": mass_sampling,
        "mass_removal": mass_removal,
    }
    values = {name: _numbers(name, text) for name, text in lists.items() if text is not None}
    for prefix in ("", "mass_"):
        if f"{prefix}sampling" not in values and np.any(values[f"{prefix}removal"]):
            dashes = "--" + prefix.replace("_", "-")
            raise InputError(f"{dashes}removal would be ignored without {dashes}sampling. Give it.")

    import jax

    from jaxbd.distributions.episodic import EpisodicBirthDeath
    from jaxbd.formats.atomic import write_atomically
    from jaxbd.formats.write import write_trees

    with jax.enable_x64(True):
        process = EpisodicBirthDeath(
            **values,
            age=age,
            rho=rho,
            start=start,
            condition=condition or ("sampled" if extant_tips is None else "tips"),
            extant_tips=extant_tips,
            diversified_from=diversified_from,
        )
        drawn = (_complete if complete else _sampled)(process, trees, seed)

    kept = [tree for tree in drawn if tree.num_tips]
    if not kept:
        raise InputError(f"None of the {trees} draws left a tree. Use --condition sampled.")
    text = write_trees(kept, format=chosen)
    if out is None:
        sys.stdout.write(text)
    else:
        write_atomically(out, text)
    tips = [int(tree.num_tips) for tree in kept]
    summary = f"Wrote 1 tree of {tips[0]:,} tips."
    if len(kept) > 1:
        spread = f"{min(tips):,} to {max(tips):,} tips (median {np.median(tips):,.0f})"
        summary = f"Wrote {len(kept):,} trees of {spread}."
    if len(kept) < trees:
        summary += f" The other {trees - len(kept):,} draws left no tree."
    print(summary, file=sys.stderr)


def _check_writable(out: Path, overwrite: bool) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out the name of a file.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
    if not out.parent.is_dir():
        raise InputError(f"There is no folder {out.parent}. Create it first.")
    is_device = out.exists() and not out.is_file()
    if not os.access(out if is_device else out.resolve().parent, os.W_OK):
        raise InputError(f"Cannot write {out}. Choose another --out.")


def _numbers(name: str, text: str) -> Any:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        flag = "--" + name.replace("_", "-")
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}.") from None
    return numbers if len(numbers) > 1 else numbers[0]


def _sampled(process: Any, count: int, seed: int) -> list[Any]:
    import jax

    from jaxbd.distributions.simulation import Simulator

    found: dict[int, Any] = {}
    nodes = 0
    for index, group in Simulator.of(process).whole_groups(jax.random.key(seed), count):
        nodes += int((group.kinds > 0).sum())
        if nodes > MAX_NODES_WRITTEN:
            raise InputError(
                f"These trees have over {MAX_NODES_WRITTEN:,} nodes in all, too many for one "
                "file. Draw fewer at a time, with a new --seed for each file."
            )
        # Copied, so that the group's padding can be freed.
        singles = jax.tree.map(lambda a: a.copy(), group.unstack())
        found.update(zip(index.tolist(), singles, strict=True))
    return [found[index] for index in range(count)]


def _complete(process: Any, count: int, seed: int) -> list[Any]:
    from dataclasses import replace

    from jaxbd.distributions.complete import simulate_complete

    history, named = simulate_complete(process, (count,), seed=seed), []
    for tree, flags in zip(history.tree.unstack(), history.sampled, strict=True):
        sampled = flags[: len(tree.kinds)]
        unsampled = (tree.kinds > 1) & ~sampled
        # The writer numbers the samples itself.
        names = (f"x{n}" if x else "" for x, n in zip(unsampled, unsampled.cumsum(), strict=True))
        named.append(replace(tree, names=tuple(names)))
    return named
