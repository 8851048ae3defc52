"""Clade probabilities and node ages beside MrBayes's, if `mb` is on the path.

Every species is sampled: MrBayes takes a sampling fraction to fix the clade's size, which gives the
root another prior than ours.
"""

import shutil
import subprocess
from dataclasses import replace

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd

TRUTH = "((((a:1,b:1):0.5,c:1.5):2,(d:3,e:3):0.5):2.5,((f:4,g:4):0.6,h:4.6):1.4);"
RATE = 0.015
SCRIPT = """#NEXUS
begin data; dimensions ntax=8 nchar=150; format datatype=dna; matrix
{rows}
; end;
begin mrbayes;
set autoclose=yes nowarn=yes seed=1 swapseed=1;
lset nst=2 rates=gamma;
prset brlenspr=clock:birthdeath speciationpr=fixed(0.3) extinctionpr=fixed(0.4) sampleprob=1
  treeagepr=uniform(3,12) nodeagepr=calibrated clockratepr=fixed({rate}) shapepr=exponential(1);
mcmc ngen=1000000 samplefreq=100 nruns=2 nchains=1 printfreq=1000000;
end;
"""


def model(dna):
    age = numpyro.sample("age", dist.Uniform(3.0, 12.0))
    tree = numpyro.sample("tree", jaxbd.EpisodicBirthDeath(0.5, 0.2, age=age))
    share = numpyro.sample("share", dist.Uniform())
    process = jaxbd.SequenceEvolution(
        tree,
        RATE,
        kappa=share / (1 - share),
        frequencies=numpyro.sample("frequencies", dist.Dirichlet(np.ones(4))),
        gamma_shape=numpyro.sample("shape", dist.Exponential(1.0)),
    )
    numpyro.sample("dna", process, obs=dna)


def series(chains):
    """For some sets of taxa: whether they are a clade, and the age of their common ancestor."""
    found = {}
    for tree in (tree for chain in chains for tree in chain):
        below = [set(name) for name in tree.names]
        for node in range(len(below) - 1, 0, -1):
            below[tree.parents[node]] |= below[node]
        for taxa in "ab", "bc", "abc", "de", "abcd", "abcde", "fg", "gh", "fgh", "abcdefgh":
            node = max(at for at, own in enumerate(below) if own >= set(taxa))
            found.setdefault(f"clade {taxa}", []).append(below[node] == set(taxa))
            found.setdefault(f"age of {taxa}", []).append(tree.ages[node])
    return {name: np.reshape(each, (len(chains), -1)) * 1.0 for name, each in found.items()}


@pytest.mark.skipif(not shutil.which("mb"), reason="MrBayes is not installed")
def test_clades_and_ages_agree_with_mrbayes(tmp_path):
    process = jaxbd.SequenceEvolution(
        jaxbd.read_tree(TRUTH), RATE, kappa=3, gamma_shape=1, sites=150
    )
    dna = process.sample(jax.random.key(0))
    rows = "\n".join(map(" ".join, dna.sequences().items()))
    (tmp_path / "run.nex").write_text(SCRIPT.format(rows=rows, rate=RATE))
    subprocess.run(["mb", "run.nex"], cwd=tmp_path, check=True, capture_output=True)
    logs = (jaxbd.read_trees(path, burnin=0.1, allow=["undated"]) for path in tmp_path.glob("*.t"))
    theirs = series([[replace(tree, ages=tree.ages / RATE) for tree in log] for log in logs])
    ours, scores = series(jaxbd.posterior_trees(jaxbd.sample(model, dna, chains=2, draws=4000))), []
    for name in ours:
        pair = ours[name], theirs[name]
        if min(np.std(each) for each in pair) > 0.1:
            error = np.hypot(*(float(arviz.mcse(each)) for each in pair))
            scores.append((pair[0].mean() - pair[1].mean()) / error)
            print(f"{name}: {pair[0].mean():.3f} and {pair[1].mean():.3f}, z {scores[-1]:.1f}")
    assert len(scores) > 12 and np.abs(scores).max() < 3.7
