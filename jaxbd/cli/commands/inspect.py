"""`jaxbd inspect`: what the reader makes of a tree file."""

import json
import textwrap
from typing import Annotated, Any

import typer

from jaxbd.cli import tree_options as flags

FORMAT_VERSION = 1


def command(
    tree: flags.TreePath,
    as_json: Annotated[bool, typer.Option("--json", help="Print the same as JSON.")] = False,
    index: flags.Index = None,
    youngest_age: flags.YoungestAge = 0.0,
    tolerance: flags.Tolerance = None,
    extant: flags.Extant = None,
    ancestors: flags.Ancestors = None,
    root_edge: flags.RootEdge = None,
    allow: flags.Allow = None,
) -> None:
    """Show how a tree is read: its tips, its ages and what was decided.

    Of several trees it shows the last. Flaws that other commands refuse are listed, not fatal.
    """
    from dataclasses import replace

    from jaxbd.formats.options import FLAWS, Options, allowed_flaws
    from jaxbd.formats.sources import open_trees

    options = Options(youngest_age, tolerance, extant, ancestors, root_edge, allow or ())
    file = open_trees(tree)
    index = file.choose(-1 if index is None else index)
    read = file.tree(index, replace(options, allow=FLAWS))
    facts = {
        "format_version": FORMAT_VERSION,
        "file": str(tree),
        "format": file.format,
        "trees": len(file),
        "index": index,
        "tips": int(read.num_tips),
        "extant_tips": int(read.num_extant),
        "serial_tips": int(read.num_serial),
        "sampled_ancestors": int(read.num_ancestors),
        "root_age": float(read.root_age),
        "origin": float(read.origin) if read.origin > read.root_age else None,
        "youngest_age": float(read.ages.min()),
        "tolerance": float(read.tolerance),
        "has_topology": read.has_topology,
        "needs_allow": [flaw for flaw in allowed_flaws(read.notes) if flaw not in options.allow],
        "notes": list(read.notes),
    }
    print(json.dumps(facts, indent=2) if as_json else _in_words(facts))


def _in_words(facts: dict[str, Any]) -> str:
    several = f", {facts['trees']} trees; this is --index {facts['index']}"
    rows = {
        "File": f"{facts['file']} ({facts['format']}{several if facts['trees'] > 1 else ''})",
        "Tips": f"{facts['tips']} ({facts['extant_tips']} extant, {facts['serial_tips']} serial)",
        "Sampled ancestors": facts["sampled_ancestors"],
        "Root age": f"{facts['root_age']:.8g}",
        "Origin": "not given" if facts["origin"] is None else f"{facts['origin']:.8g}",
        "Youngest tip's age": f"{facts['youngest_age']:.8g}",
        "Rounding tolerance": f"{facts['tolerance']:.2g}",
    }
    lines = [f"{label:<20}{value}" for label, value in rows.items()]
    lines.append("")
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    lines += map(wrapper.fill, facts["notes"])
    if facts["needs_allow"]:
        needed = " ".join(f"--allow {flaw}" for flaw in facts["needs_allow"])
        lines += ["", f"Other commands refuse this tree without {needed}."]
    return "\n".join(lines)
