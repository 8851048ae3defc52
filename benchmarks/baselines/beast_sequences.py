"""BEAST 1.10's document for a constant-rate stem process, GTR + gamma and lognormal clocks.

The operators are BEAUti's, with its subtree leap added. BEAST's clock is discretised, and its vague
prior is on the mean rate where ours is on the median.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from benchmarks.sequences import Study

_PRIORS = {
    "lognormal": '<logNormalPrior mu="{}" sigma="{}" offset="0">{name}</logNormalPrior>',
    "uniform": '<uniformPrior lower="{}" upper="{}">{name}</uniformPrior>',
    "normal": '<normalPrior mean="{}" stdev="{}">{name}</normalPrior>',
    "exponential": '<exponentialPrior mean="{mean}" offset="0">{name}</exponentialPrior>',
}


def _ref(name: str, element: str = "parameter") -> str:
    return f'<{element} idref="{name}"/>'


def _partition(k: int, sequences: dict[str, str]) -> str:
    rows = "".join(f"<sequence>{_ref(n, 'taxon')}{s}</sequence>" for n, s in sequences.items())
    return f"""
<alignment id="alignment{k}" dataType="nucleotide">{rows}</alignment>
<patterns id="patterns{k}" strip="false">{_ref(f"alignment{k}", "alignment")}</patterns>
<discretizedBranchRates id="clock{k}">{_ref("tree", "treeModel")}
  <distribution><logNormalDistributionModel meanInRealSpace="true">
    <mean><parameter id="clock_rate{k}" value="0.007" lower="0"/></mean>
    <stdev><parameter id="clock_spread{k}" value="0.3" lower="0"/></stdev>
  </logNormalDistributionModel></distribution>
  <rateCategories><parameter id="categories{k}"/></rateCategories>
</discretizedBranchRates>
<gtrModel id="gtr{k}">
  <frequencies><frequencyModel dataType="nucleotide"><frequencies>
    <parameter id="frequencies{k}" value="0.25 0.25 0.25 0.25"/>
  </frequencies></frequencyModel></frequencies>
  <rates><parameter id="exchangeabilities{k}" dimension="6" value="1" lower="0"/></rates>
</gtrModel>
<siteModel id="sites{k}"><substitutionModel>{_ref(f"gtr{k}", "gtrModel")}</substitutionModel>
  <gammaShape gammaCategories="4"><parameter id="gamma_shape{k}" value="0.5" lower="0"/>
  </gammaShape>
</siteModel>
<treeDataLikelihood id="likelihood{k}" useAmbiguities="true">
  <partition>{_ref(f"patterns{k}", "patterns")}{_ref(f"sites{k}", "siteModel")}</partition>
  {_ref("tree", "treeModel")}{_ref(f"clock{k}", "discretizedBranchRates")}
</treeDataLikelihood>"""


def _operators(study: Study, scalars: list[str]) -> Iterator[str]:
    def move(kind: str, weight: int, inside: str, settings: str = "") -> str:
        return f'<{kind} weight="{weight}" {settings}>{inside}</{kind}>'

    tree, scale = _ref("tree", "treeModel"), 'scaleFactor="0.75"'
    yield from (move("scaleOperator", 3, _ref(name), scale) for name in [*scalars, "root"])
    yield move("subtreeSlide", 30, tree, 'size="1" gaussian="true"')
    yield move("subtreeLeap", 30, tree, 'size="1"')
    yield move("narrowExchange", 30, tree) + move("wideExchange", 3, tree)
    yield move("wilsonBalding", 3, tree) + move("uniformOperator", 30, _ref("heights"))
    ridge = [f"<up>{_ref(name)}</up>" for name in ("origin", "all_heights")]
    ridge += [f"<down>{_ref(f'clock_rate{k}')}</down>" for k in range(len(study.alignments))]
    yield move("upDownOperator", 3, "".join(ridge), scale)
    for k in range(len(study.alignments)):
        yield move("scaleOperator", 3, _ref(f"clock_rate{k}"), scale)
        yield move("scaleOperator", 3, _ref(f"clock_spread{k}"), scale)
        yield move("scaleOperator", 1, _ref(f"gamma_shape{k}"), scale)
        yield move("swapOperator", 10, _ref(f"categories{k}"), 'size="1" autoOptimize="false"')
        yield move("uniformIntegerOperator", 10, _ref(f"categories{k}"))
        for name in "frequencies", "exchangeabilities":
            yield move("deltaExchange", 2, _ref(f"{name}{k}"), 'delta="0.02"')


def _priors(study: Study) -> Iterator[str]:
    for name, prior in study.priors.items():
        numbers = prior.parameters
        yield _PRIORS[prior.family].format(*numbers, mean=1 / numbers[0], name=_ref(name))
    for name, (_, *bounds) in study.clades.items():
        yield _PRIORS["uniform"].format(*bounds, name=_ref(f"age_{name}", "statistic"))
    for k in range(len(study.alignments)):
        yield _PRIORS["lognormal"].format(*study.clock_rate.parameters, name=_ref(f"clock_rate{k}"))
        yield _PRIORS["exponential"].format(mean=1 / 3, name=_ref(f"clock_spread{k}"))
        yield _PRIORS["lognormal"].format(0.693147, 1.17481, name=_ref(f"gamma_shape{k}"))


def document(study: Study, newick: str, origin: float, iterations: int, every: int) -> str:
    parts, serial = range(len(study.alignments)), "sampling" in study.priors
    taxa = "".join(
        f'<taxon id="{name}"><date value="{age}" direction="backwards" units="years"/></taxon>'
        for name, age in study.ages.items()
    )
    clades = "".join(
        f'<tmrcaStatistic id="age_{name}"><mrca><taxa>{"".join(_ref(n, "taxon") for n in members)}'
        f"</taxa></mrca>{_ref('tree', 'treeModel')}</tmrcaStatistic>"
        for name, (members, *_) in study.clades.items()
    )
    own = "clock_rate", "clock_spread", "gamma_shape", "frequencies", "exchangeabilities"
    logged = [*study.priors, *(f"{name}{k}" for name in own for k in parts)]
    return f"""<beast>
<taxa id="taxa">{taxa}</taxa>
<newick id="start" usingDates="true">{newick}</newick>
<treeModel id="tree">{_ref("start", "newick")}<rootHeight><parameter id="root"/></rootHeight>
  <nodeHeights internalNodes="true"><parameter id="heights"/></nodeHeights>
  <nodeHeights internalNodes="true" rootNode="true"><parameter id="all_heights"/></nodeHeights>
</treeModel>
{clades}
<birthDeathSerialSampling id="process" units="years" hasFinalSample="{str(not serial).lower()}">
  <birthRate><parameter id="birth" value="0.3" lower="0"/></birthRate>
  <deathRate><parameter id="death" value="0.1" lower="0"/></deathRate>
  <sampleProbability><parameter value="{study.rho}"/></sampleProbability>
  <psi><parameter id="sampling" value="{0.05 * serial}" lower="0"/></psi>
  <sampleBecomesNonInfectiousProb><parameter value="1"/></sampleBecomesNonInfectiousProb>
  <origin><parameter id="origin" value="{origin}" lower="0"/></origin>
</birthDeathSerialSampling>
<speciationLikelihood id="tree_prior"><model>{_ref("process", "birthDeathSerialSampling")}</model>
  <speciesTree>{_ref("tree", "treeModel")}</speciesTree></speciationLikelihood>
{"".join(_partition(k, each.sequences()) for k, each in enumerate(study.alignments))}
<operators id="moves">{"".join(_operators(study, list(study.priors)))}</operators>
<mcmc chainLength="{iterations}" autoOptimize="true" fullEvaluation="0">
  <joint id="joint">
    <prior>{"".join(_priors(study))}{_ref("tree_prior", "speciationLikelihood")}</prior>
    <likelihood id="sequences">
      {"".join(_ref(f"likelihood{k}", "treeDataLikelihood") for k in parts)}
    </likelihood>
  </joint>
  {_ref("moves", "operators")}
  <log logEvery="{every}" fileName="chain.log">
    {_ref("sequences", "likelihood")}{"".join(map(_ref, logged))}
  </log>
  <logTree logEvery="{every}" nexusFormat="true" fileName="chain.trees">
    {_ref("tree", "treeModel")}
  </logTree>
</mcmc>
</beast>
"""
