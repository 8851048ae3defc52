"""The papers behind each method, which a report asks its reader to cite."""

from jaxbd import __version__
from jaxbd.report.sections import Section

PAPERS = {
    "fields": (
        "Magee, Höhna, Vasylyeva, Leaché and Minin (2020). Locally adaptive Bayesian birth-death "
        "model successfully detects slow and rapid rate shifts. PLoS Computational Biology 16: "
        "e1007999."
    ),
    "episodic process": (
        "Magee (2021). Reliable and interpretable inference of evolutionary history using Bayesian "
        "phylogenetic approaches. Doctoral thesis, University of Washington."
    ),
    "epidemics": (
        "Stadler, Kühnert, Bonhoeffer and Drummond (2013). Birth-death skyline plot reveals "
        "temporal changes of epidemic spread in HIV and hepatitis C virus (HCV). PNAS 110: 228-233."
    ),
    "lognormal clock": (
        "Drummond, Ho, Phillips and Rambaut (2006). Relaxed phylogenetics and dating with "
        "confidence. PLoS Biology 4: e88."
    ),
    "smooth rates": (
        "Parag and Pybus (2018). Exact Bayesian inference for phylogenetic birth-death models. "
        "Bioinformatics."
    ),
    "pulled rates": (
        "Louca and Pennell (2020). Extant timetrees are consistent with a myriad of "
        "diversification histories. Nature 580: 502-505."
    ),
    "diversity dependence": (
        "Etienne et al. (2012). Proceedings of the Royal Society B 279: 1300-1309."
    ),
    "bootstrap test": "Etienne et al. (2016). Methods in Ecology and Evolution 7: 1092-1099.",
    "Monte Carlo EM": "Methodology on the EMPHASIS framework, with the R package emphasis.",
    "trait dependence": (
        "Maddison, Midford and Otto (2007). Estimating a binary character's effect on speciation "
        "and extinction. Systematic Biology 56: 701-710."
    ),
    "multitype likelihood": (
        "Louca and Pennell (2020). A general and efficient algorithm for the likelihood of "
        "diversification and discrete-trait evolutionary models. Systematic Biology 69: 545-556."
    ),
    "hidden states": (
        "Beaulieu and O'Meara (2016). Detecting hidden diversification shifts in models of "
        "trait-dependent speciation and extinction. Systematic Biology 65: 583-601."
    ),
    "ABC": (
        "He, Chan and Hautphenne. Approximate Bayesian computation for Markovian binary trees in "
        "phylogenetics."
    ),
    "tree ESS": (
        "Magee, Karcher, Matsen and Minin (2024). How trustworthy is your tree? Bayesian Analysis "
        "19: 565-593."
    ),
}


def citations(*methods: str) -> Section:
    rows = [("software", f"jaxbd {__version__}"), *((name, PAPERS[name]) for name in methods)]
    return Section("What to cite", table=[("For", "Reference"), *rows])
