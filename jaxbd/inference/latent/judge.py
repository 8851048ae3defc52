"""When chains of trees have converged: as other chains, and by their topologies."""

from __future__ import annotations

import numpy as np

from jaxbd.inference.convergence import LIKELY, Convergence, Judge
from jaxbd.inference.latent.draws import PER_NODE, Clades, as_batch
from jaxbd.inference.latent.joint import Joint
from jaxbd.trees.frechet import frechet_ess

REFERENCES = 4
"""Trees to which the distance is judged like a parameter, which shows chains that are apart."""


class TreeJudge(Judge):
    """`tree_ess` is the sum over the chains of Fréchet's ESS, or NaN if one topology is certain."""

    def __init__(self, joint: Joint, max_rhat: float, min_ess: float) -> None:
        super().__init__(joint.layout, max_rhat, min_ess)
        self._joint, self.tree_ess = joint, np.nan

    def __call__(self, sites: dict[str, np.ndarray], *, thorough: bool) -> Convergence:
        site = self._joint.site
        by_node = {*(f"{site}_{part}" for part in PER_NODE), *self._joint.clock_names}
        judged = {name: values for name, values in sites.items() if name not in by_node}
        clades = Clades(*as_batch(sites, site))
        pooled, shape = clades.topologies(), sites[f"{site}_origin"].shape
        # A clade that every tree has keeps its identity, so its age can be judged.
        certain = clades.ages[:, np.flatnonzero(clades.shares == 1)].toarray()
        judged["age of clade"] = certain.reshape(*shape, -1)
        if judged[f"{site}_ancestors"].std() < LIKELY**0.5:
            del judged[f"{site}_ancestors"]
        self.tree_ess = np.nan
        if pooled.counts.max() < (1 - LIKELY) * len(pooled):
            references = pooled.index[np.linspace(0, len(pooled) - 1, REFERENCES).astype(int)]
            distances = np.vstack([*pooled.distances_to_chain(references)])
            judged["distance to tree"] = distances.T.reshape(*shape, -1)
            self.tree_ess = sum(map(frechet_ess, clades.by_chain()))
        found = super().__call__(judged, thorough=thorough)
        if np.isnan(self.tree_ess):
            return found
        return self._worst([found, Convergence(1.0, self.tree_ess, np.inf, "the topology")])
