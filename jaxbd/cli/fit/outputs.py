"""The files of a result's folder. A new fit removes every one that came from an older fit."""

from jaxbd.cli.fit.diversity import flags as diversity
from jaxbd.cli.fit.sequences import flags as sequences
from jaxbd.cli.fit.traits import flags as traits

RESULT = "result.nc"
DERIVED = (
    "rates.csv",
    "rates.pdf",
    "report.html",
    "pulled_rates.csv",
    "events.csv",
    "diversity.csv",
    "diversity.pdf",
    "checks.csv",
    "checks.pdf",
    *diversity.OUTPUTS,
    *sequences.OUTPUTS,
    *traits.OUTPUTS,
)
