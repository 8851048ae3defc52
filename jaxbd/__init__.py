"""Birth-death models of phylogenetic trees on JAX.

The names in `__all__` are the public interface; every submodule is private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that the command line starts without importing JAX.
# Type checkers read the same list from __init__.pyi.
_HOMES = {
    "AbcChoice": "inference.abc.fit",
    "Alignment": "trees.alignment",
    "Calibration": "diagnostics.calibration",
    "CompleteTree": "trees.complete",
    "ConvergenceWarning": "errors",
    "Covariate": "processes.smooth.covariate",
    "DiversityDependentBirthDeath": "distributions.diversity",
    "EpisodicBirthDeath": "distributions.episodic",
    "Evidence": "inference.evidence",
    "InputError": "errors",
    "Maximum": "inference.maximize",
    "MultitypeBirthDeath": "distributions.multitype",
    "SequenceEvolution": "distributions.sequences",
    "SmoothBirthDeath": "distributions.smooth",
    "Taxa": "trees.taxa",
    "Tree": "trees.tree",
    "TreeSummary": "diagnostics.tree_summary",
    "abc": "inference.abc.fit",
    "abc_choice": "inference.abc.fit",
    "calibrate": "diagnostics.calibrate",
    "change_between": "diagnostics.changes",
    "check": "diagnostics.predictive",
    "clade": "priors.clades",
    "compare": "diagnostics.compare",
    "congruent": "distributions.congruence",
    "diversity_model": "models.diversity",
    "diversity_test": "diagnostics.bootstrap",
    "event_between": "diagnostics.events",
    "evidence": "inference.evidence",
    "find_changes": "diagnostics.changes",
    "gmrf": "priors.fields",
    "hsmrf": "priors.fields",
    "lineages_through_time": "trees.lineages",
    "lognormal_clock": "priors.clocks",
    "mass_extinctions": "priors.events",
    "maximize": "inference.maximize",
    "mcem": "inference.mcem",
    "merge_grids": "priors.grids",
    "phylodiversity_rates": "models.diversity",
    "plot_calibration": "report.calibration",
    "plot_checks": "report.predictive",
    "plot_comparison": "report.comparison_plot",
    "plot_rates": "report.rates",
    "plot_splits": "report.tree_chains",
    "posterior_trees": "inference.latent.draws",
    "pulled_rates": "distributions.congruence",
    "read_alignment": "formats.alignments",
    "read_covariate": "processes.smooth.covariate",
    "read_tree": "formats.read",
    "read_trees": "formats.read",
    "ready_model": "models.ready",
    "sample": "inference.sample",
    "simulate_complete": "distributions.complete",
    "snyder_filter": "inference.snyder",
    "summarize": "report.summary",
    "summarize_trees": "diagnostics.tree_summary",
    "trait_statistics": "trees.trait_statistics",
    "tree_ess": "diagnostics.tree_ess",
    "tree_statistics": "trees.statistics",
    "with_capacity": "distributions.simulation",
    "write_trees": "formats.write",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxbd' has no attribute {name!r}")
    return getattr(import_module(f"jaxbd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
