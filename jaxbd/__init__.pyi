from jaxbd.diagnostics.bootstrap import diversity_test as diversity_test
from jaxbd.diagnostics.calibrate import calibrate as calibrate
from jaxbd.diagnostics.calibration import Calibration as Calibration
from jaxbd.diagnostics.changes import change_between as change_between
from jaxbd.diagnostics.changes import find_changes as find_changes
from jaxbd.diagnostics.compare import compare as compare
from jaxbd.diagnostics.events import event_between as event_between
from jaxbd.diagnostics.predictive import check as check
from jaxbd.diagnostics.tree_ess import tree_ess as tree_ess
from jaxbd.diagnostics.tree_summary import TreeSummary as TreeSummary
from jaxbd.diagnostics.tree_summary import summarize_trees as summarize_trees
from jaxbd.distributions.complete import simulate_complete as simulate_complete
from jaxbd.distributions.congruence import congruent as congruent
from jaxbd.distributions.congruence import pulled_rates as pulled_rates
from jaxbd.distributions.diversity import (
    DiversityDependentBirthDeath as DiversityDependentBirthDeath,
)
from jaxbd.distributions.episodic import EpisodicBirthDeath as EpisodicBirthDeath
from jaxbd.distributions.multitype import MultitypeBirthDeath as MultitypeBirthDeath
from jaxbd.distributions.simulation import with_capacity as with_capacity
from jaxbd.distributions.smooth import SmoothBirthDeath as SmoothBirthDeath
from jaxbd.errors import ConvergenceWarning as ConvergenceWarning
from jaxbd.errors import InputError as InputError
from jaxbd.formats.read import read_tree as read_tree
from jaxbd.formats.read import read_trees as read_trees
from jaxbd.formats.write import write_trees as write_trees
from jaxbd.inference.abc.fit import AbcChoice as AbcChoice
from jaxbd.inference.abc.fit import abc as abc
from jaxbd.inference.abc.fit import abc_choice as abc_choice
from jaxbd.inference.evidence import Evidence as Evidence
from jaxbd.inference.evidence import evidence as evidence
from jaxbd.inference.maximize import Maximum as Maximum
from jaxbd.inference.maximize import maximize as maximize
from jaxbd.inference.mcem import mcem as mcem
from jaxbd.inference.sample import sample as sample
from jaxbd.inference.snyder import snyder_filter as snyder_filter
from jaxbd.models.diversity import diversity_model as diversity_model
from jaxbd.models.diversity import phylodiversity_rates as phylodiversity_rates
from jaxbd.models.ready import ready_model as ready_model
from jaxbd.priors.events import mass_extinctions as mass_extinctions
from jaxbd.priors.fields import gmrf as gmrf
from jaxbd.priors.fields import hsmrf as hsmrf
from jaxbd.priors.grids import merge_grids as merge_grids
from jaxbd.processes.smooth.covariate import Covariate as Covariate
from jaxbd.processes.smooth.covariate import read_covariate as read_covariate
from jaxbd.report.calibration import plot_calibration as plot_calibration
from jaxbd.report.comparison_plot import plot_comparison as plot_comparison
from jaxbd.report.predictive import plot_checks as plot_checks
from jaxbd.report.rates import plot_rates as plot_rates
from jaxbd.report.tree_chains import plot_splits as plot_splits
from jaxbd.trees.complete import CompleteTree as CompleteTree
from jaxbd.trees.lineages import lineages_through_time as lineages_through_time
from jaxbd.trees.statistics import tree_statistics as tree_statistics
from jaxbd.trees.trait_statistics import trait_statistics as trait_statistics
from jaxbd.trees.tree import Tree as Tree

__version__: str
