"""One NumPyro distribution for each process."""

import sys

import numpyro.distributions


def _link_submodules_of_numpyro() -> None:
    """ArviZ 1 registers NumPyro lazily. If `numpyro.distributions` is the next import it runs twice
    and loses its submodules, one of which `numpyro.factor` needs."""
    for name, module in list(sys.modules.items()):
        package, _, own = name.rpartition(".")
        if package == "numpyro.distributions":
            vars(numpyro.distributions).setdefault(own, module)


_link_submodules_of_numpyro()
