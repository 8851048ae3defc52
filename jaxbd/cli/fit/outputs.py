"""The files of a result's folder. A new fit removes every one that came from an older fit."""

RESULT = "result.nc"
DERIVED = (
    "rates.csv",
    "rates.pdf",
    "report.html",
    "events.csv",
    "diversity.csv",
    "diversity.pdf",
    "checks.csv",
    "checks.pdf",
)
