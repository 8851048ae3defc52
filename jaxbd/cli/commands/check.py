"""`jaxbd check`: posterior predictive checks of a fit."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer


def command(
    result: Annotated[Path, typer.Argument(help="The folder of a fit, or its result.nc.")],
    draws: Annotated[
        int | None,
        typer.Option(min=1, help="Replicates to simulate. Default: 1,000; fewer for a forest."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Random seed.")] = 0,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="YOUNG OLD",
            help="Ages of the fossil band. Default: the epoch before a likely mass extinction.",
        ),
    ] = None,
    max_nodes: Annotated[
        int | None,
        typer.Option(min=1, help="Count larger replicates as unknown. Default: 262,144 or more."),
    ] = None,
) -> None:
    """Simulate trees from a fit, and compare them with the observed tree.

    Adds the checks to result.nc and report.html, and writes checks.csv and checks.pdf.
    """
    from jaxbd.cli.cache import keep_compiled_code
    from jaxbd.diagnostics.predictive import check
    from jaxbd.formats.atomic import write_atomically
    from jaxbd.inference.result import load, result_file, save
    from jaxbd.report.page import build_report
    from jaxbd.report.predictive import checks_table, findings, plot_checks
    from jaxbd.report.style import render

    keep_compiled_code()
    path = result_file(result)
    checked = check(load(path), draws=draws, seed=seed, band=band, max_nodes=max_nodes)
    contents = {
        "report.html": build_report(checked).files["report.html"],
        "checks.csv": checks_table(checked),
        "checks.pdf": render(plot_checks(checked), "pdf"),
    }
    save(checked, path)
    # A renamed result may share its folder with the report of another.
    prefix = "" if path.name == "result.nc" else f"{path.stem}_"
    for name, content in contents.items():
        write_atomically(path.with_name(prefix + name), content)

    sentences = findings(checked)
    if not checked["posterior"].attrs.get("converged", 1):
        sentences.insert(0, "The fit did not converge, so these checks may mislead.")
    print("\n".join(textwrap.fill(sentence, 100) for sentence in sentences))
    print(f"Plots and the full table are in {path.with_name(prefix + 'report.html')}")
