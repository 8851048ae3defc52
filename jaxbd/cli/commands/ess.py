"""`jaxbd ess`: the effective sample size of logs of trees, and error bars on their splits."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from jaxbd.cli.folder import claim_folder
from jaxbd.errors import InputError
from jaxbd.text import aligned

FILES = ("splits.csv", "ess.csv", "consensus.nex", "mcc.nex", "report.html")
RECOMMENDED = ("frechet_correlation", "median_pseudo", "min_pseudo")


def command(
    logs: Annotated[
        list[Path], typer.Argument(help="Tree logs of MrBayes, BEAST or RevBayes, one a chain.")
    ],
    burnin: Annotated[float, typer.Option(help="The share of each log to skip.")] = 0.25,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A measure, or all. Repeatable; the first sets the intervals. Default: "
            f"{', '.join(RECOMMENDED)}.",
        ),
    ] = None,
    rooted: Annotated[
        bool | None,
        typer.Option("--rooted/--unrooted", help="Compare clades, or splits. Default: as logged."),
    ] = None,
    level: Annotated[float, typer.Option(help="Of the confidence intervals.")] = 0.95,
    min_probability: Annotated[
        float, typer.Option(min=0, max=1, help="List the splits that reach this in some chain.")
    ] = 0.01,
    seed: Annotated[int, typer.Option(min=0, help="For the bootstraps.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("tree_ess"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files in DIR.")] = False,
) -> None:
    """Say how many independent trees each chain is worth, and whether the chains agree.

    Writes splits.csv, ess.csv, consensus.nex, mcc.nex and report.html.

    \b
    jaxbd ess run1.t run2.t --burnin 0.25
    """
    from jaxbd.cli.printing import say
    from jaxbd.diagnostics.tree_ess import METHODS, method_name
    from jaxbd.diagnostics.tree_summary import summarize_trees
    from jaxbd.formats.atomic import write_atomically
    from jaxbd.report.tables import as_csv
    from jaxbd.report.tree_chains import chains_report, ess_rows, splits_table

    if len({log.resolve() for log in logs}) < len(logs):
        raise InputError("A log is given twice, and would agree with itself. Give each chain once.")
    asked = (
        each for name in method or RECOMMENDED for each in (METHODS if name == "all" else [name])
    )
    first, *others = dict.fromkeys(map(method_name, asked))
    with claim_folder(out, FILES, overwrite=overwrite):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            summary = summarize_trees(
                logs, method=first, rooted=rooted, burnin=burnin, level=level, seed=seed
            )
            table = ess_rows(summary, {first: summary.ess} | {m: summary.ess_by(m) for m in others})
        kind = "clades of rooted" if summary.rooted else "splits of unrooted"
        notes = [f"Comparing the {kind} trees, after the first {burnin:.0%} of each log."]
        notes += dict.fromkeys(str(each.message) for each in caught)
        contents = [
            splits_table(summary, min_probability),
            as_csv(table),
            summary.consensus_tree(),
            summary.mcc_tree(),
            chains_report(summary, table, notes),
        ]
        for name, content in zip(FILES, contents, strict=True):
            write_atomically(out / name, content)
    say(notes, sys.stderr, gap=False)
    for number, name, *_ in table[1:]:
        print(f"Chain {number} is {name}")
    lines = [line for line in zip(*table, strict=True) if line[0] != "file"]
    print(aligned(lines))
    say(summary.verdict(), sys.stdout, gap=True)
    say([f"Wrote {', '.join(FILES)} to {out}"], sys.stderr, gap=False)
