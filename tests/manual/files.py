"""Small simulated files under the names that the manual's snippets use."""

import re
import shutil
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
OWN_MODEL = """
import jaxbd, numpyro, numpyro.distributions as dist

def model():
    birth = numpyro.sample("birth", dist.LogNormal(0.0, 0.3))
    numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, 0.2, age=2.0))
"""


def newick(random, ages, root):
    """A random tree on samples of these ages, by name."""
    nodes = list(ages.items())
    while len(nodes) > 1:
        nodes.sort(key=lambda node: node[1] + random.uniform(0, root / 3))
        pair, nodes = nodes[:2], nodes[2:]
        older = max(age for _, age in pair)
        age = older + (root - older) * random.uniform(0.1, 0.4) if nodes else root
        nodes.append(("(" + ",".join(f"{n}:{age - own:.10f}" for n, own in pair) + ")", age))
    return nodes[0][0] + ";\n"


def fasta(random, names):
    bases, rows = random.choice(list("ACGT"), 300), []
    for name in names:
        bases = np.where(random.random(300) < 0.03, random.choice(list("ACGT"), 300), bases)
        rows.append(f">{name}\n{''.join(bases)}\n")
    return "".join(rows)


def table(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def write_examples(folder):
    random, example = np.random.default_rng(0), ROOT / "jaxbd/examples/sim200.tre"
    shutil.copytree(example.parent, folder / "jaxbd/examples")
    living = {f"t{i}": 0.0 for i in range(41)}
    fossils = {f"f{i}": age for i, age in enumerate(np.linspace(8, 150, 20))}
    days = np.linspace(0, 200, 12).astype(int)
    cases = {f"c{day}|{np.datetime64('2014-10-01') - day}": day / 365 for day in days}
    pairs = [dict(list(cases.items())[i : i + 4]) for i in range(0, 12, 4)]
    genera = [
        "Aprasia.aurita",
        "Aprasia.fusca",
        "Lialis.burtonis",
        "Lialis.jicari",
        "Delma.fraseri",
    ]
    geckos, lizards = newick(random, living, 23), list(living)[:30]
    chain = [newick(random, dict.fromkeys("abcdef", 0.0), 23) for _ in range(240)]
    files = {
        "geckos.tre": geckos,
        "tree.tre": geckos,
        "warblers.txt": "8.0 7.6 7.3 6.5 6.2 5.6 4.9 3.1 0.9",
        "crocs.tre": newick(random, dict(list(living.items())[:14]) | fossils, 230),
        "ranges.tsv": table(
            ("taxon", "min_age", "max_age"), [(n, a - 2, a + 2) for n, a in fossils.items()]
        ),
        "trilobites.tre": newick(random, fossils, 230),
        "extinct.trees": "".join(newick(random, fossils, 230) for _ in range(24)),
        "extinct.log": table(("Sample", "offset"), [(i, 8 + i / 10) for i in range(24)]),
        "run.trees": "".join(chain),
        "run1.t": "".join(chain[:120]),
        "run2.t": "".join(chain[120:]),
        "ebola.nexus": newick(random, cases, 0.8),
        "ebola.fasta": fasta(random, cases),
        "clusters.nwk": "".join(newick(random, own, 0.7).replace(";", ":0.1;") for own in pairs),
        "temperature.csv": table(
            ("age", "celsius"), [(a, 5 + np.sin(a / 9)) for a in range(0, 111, 5)]
        ),
        "squamates.nwk": newick(random, dict.fromkeys(lizards, 0.0), 50),
        "parity.csv": table(("taxon", "state"), [(n, i % 2) for i, n in enumerate(lizards)]),
        "mito.nex": fasta(random, genera),
        "nuclear.fasta": fasta(random, genera),
        "genera.csv": re.search(r"name,taxa[^`]*", (ROOT / "docs/sequences.md").read_text())[0],
        "mine.py": OWN_MODEL,
    }
    for name, text in files.items():
        (folder / name).write_text(text)


def link_published(folder, data):
    """The files of docs/published.md, and the paper's two calibrations."""
    for name in "pygopodidae", "hiv", "crocodylomorphs":
        for file in (data / name).iterdir():
            (folder / file.name).symlink_to(file)
    (folder / "genera.csv").write_text(
        "name,taxa,min_age,max_age,monophyletic\nAprasia,Aprasia*,8.5,17,no\nDelma,Delma*,14,22.5,no\n"
    )
