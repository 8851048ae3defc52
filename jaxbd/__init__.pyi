from jaxbd.diagnostics.calibrate import calibrate as calibrate
from jaxbd.diagnostics.calibration import Calibration as Calibration
from jaxbd.diagnostics.changes import change_between as change_between
from jaxbd.diagnostics.changes import find_changes as find_changes
from jaxbd.diagnostics.events import event_between as event_between
from jaxbd.diagnostics.predictive import check as check
from jaxbd.distributions.complete import simulate_complete as simulate_complete
from jaxbd.distributions.episodic import EpisodicBirthDeath as EpisodicBirthDeath
from jaxbd.distributions.simulation import with_capacity as with_capacity
from jaxbd.errors import ConvergenceWarning as ConvergenceWarning
from jaxbd.errors import InputError as InputError
from jaxbd.formats.read import read_tree as read_tree
from jaxbd.formats.read import read_trees as read_trees
from jaxbd.formats.write import write_trees as write_trees
from jaxbd.inference.sample import sample as sample
from jaxbd.priors.events import mass_extinctions as mass_extinctions
from jaxbd.priors.fields import gmrf as gmrf
from jaxbd.priors.fields import hsmrf as hsmrf
from jaxbd.priors.grids import merge_grids as merge_grids
from jaxbd.report.calibration import plot_calibration as plot_calibration
from jaxbd.report.predictive import plot_checks as plot_checks
from jaxbd.report.rates import plot_rates as plot_rates
from jaxbd.trees.complete import CompleteTree as CompleteTree
from jaxbd.trees.lineages import lineages_through_time as lineages_through_time
from jaxbd.trees.statistics import tree_statistics as tree_statistics
from jaxbd.trees.tree import Tree as Tree

__version__: str
