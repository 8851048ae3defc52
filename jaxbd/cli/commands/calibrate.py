"""`jaxbd calibrate`: simulation-based calibration of a fit's model, or of your own."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbd.cli import cluster
from jaxbd.cli.cluster import DEVICES_HELP, DEVICES_METAVAR, PRECISION_HELP, parse_devices
from jaxbd.cli.resume import RESUME_HELP, long_run
from jaxbd.errors import InputError

FILES = ("ranks.csv", "summary.csv", "calibration.pdf", "verdict.txt")
NOT_CALIBRATED = 3


def command(
    model: Annotated[
        str,
        typer.Argument(
            help="The folder or result.nc of a fit, for its model and priors; or FILE.py:NAME, "
            "which runs that file and takes its NumPyro model of no arguments."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("calibration"),
    replicates: Annotated[int, typer.Option(min=10, help="Data sets to simulate and fit.")] = 200,
    observed: Annotated[
        list[str] | None,
        typer.Option(help="A site that is data; repeat for more. Default: trees and obs= sites."),
    ] = None,
    kernel: Annotated[str, typer.Option(help="collapsed, nuts or slice.")] = "collapsed",
    max_draws: Annotated[int, typer.Option(min=10, help="Most iterations a replicate.")] = 5000,
    max_nodes: Annotated[int, typer.Option(min=10, help="Count and replace larger trees.")] = 1024,
    seed: Annotated[int, typer.Option(min=0, help="Random seed.")] = 0,
    devices: Annotated[str | None, typer.Option(metavar=DEVICES_METAVAR, help=DEVICES_HELP)] = None,
    precision: Annotated[str | None, typer.Option(help=PRECISION_HELP)] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier files.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help=RESUME_HELP)] = False,
) -> None:
    """Simulate from a model's prior, fit each simulation, and test the truth's ranks.

    Writes ranks.csv, summary.csv, calibration.pdf and verdict.txt. Exits with 3 if the ranks are
    not uniform.
    """
    given = dict(locals())
    if (spread := parse_devices(devices)) == "cluster":
        # Before the imports below start JAX.
        cluster.join()
    from jaxbd.cli.cache import keep_compiled_code
    from jaxbd.diagnostics.calibrate import calibrate
    from jaxbd.formats.atomic import write_atomically
    from jaxbd.inference.result import result_file
    from jaxbd.report.calibration import plot_calibration, ranks_table, summary_table
    from jaxbd.report.style import render

    keep_compiled_code()
    function, args = _load(model)
    file, _, name = model.rpartition(":")
    given["model"] = name if file.endswith(".py") else None
    given["source"] = Path(file) if given["model"] else result_file(model)
    with long_run(out, FILES, given) as folder:
        found = calibrate(
            function,
            *args,
            replicates=replicates,
            seed=seed,
            observed=observed or None,
            kernel=kernel,
            max_draws=max_draws,
            max_nodes=max_nodes,
            devices=spread,
            precision=precision,
        )
        plot = render(plot_calibration(found), "pdf")
        contents: list[str | bytes] = [ranks_table(found), summary_table(found), plot, f"{found}\n"]
        for name, content in zip(FILES, contents, strict=True):
            write_atomically(folder / name, content)
        print(f"{found}\nThe plot is {out / 'calibration.pdf'}")
    if not found.passed:
        raise typer.Exit(NOT_CALIBRATED)


def _load(source: str) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    import inspect

    from jaxbd.diagnostics.stored import stored_model
    from jaxbd.inference.result import load

    file, _, name = source.rpartition(":")
    if source.endswith(".py"):
        raise InputError(f"Name the model in that file, as in {source}:model.")
    if not file.endswith(".py"):
        return stored_model(load(source))
    function = runpy.run_path(file).get(name)
    if not callable(function):
        raise InputError(f"{file} defines no function {name!r}.")
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise InputError(
            f"{source} needs arguments. Give them defaults, or bind them with functools.partial."
        ) from error
    return function, ()
