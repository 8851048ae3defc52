"""Tree ESS beside R's treess, and at scale: `python -m benchmarks.tree_ess`.

The logs are simulated chains of NNI moves that are drawn towards one tree. Times are CPU seconds,
with reading and without imports.
"""

import json
import math
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

METHODS = ("frechet_correlation", "median_pseudo", "min_pseudo")
_TREESS = """
if (!requireNamespace("treess", quietly = TRUE)) quit()
suppressMessages({library(ape); library(phangorn)})
seconds <- system.time(ess <- treess::treess(list(read.nexus("%s")), RF.dist)[[1]])
cat(sum(seconds[1:2]), ess[c("frechetCorrelationESS", "medianPseudoESS", "minPseudoESS")])
"""


def write_log(path: Path, taxa: int, trees: int) -> None:
    rng = random.Random(0)
    masks, children, loose = [1 << tip for tip in range(taxa)], {}, list(range(taxa))
    while len(loose) > 1:
        pair = [loose.pop(rng.randrange(len(loose))) for _ in range(2 + (len(loose) == 3))]
        children[len(masks)] = pair
        loose.append(len(masks))
        masks.append(sum(masks[each] for each in pair))
    home, inner = set(masks), list(children)
    lengths = [f":{rng.expovariate(20):.6e}" for _ in masks]

    def newick(node: int) -> str:
        below = f"({','.join(map(newick, children[node]))})" if node >= taxa else str(node + 1)
        return below + lengths[node] * (node != inner[-1])

    with path.open("w") as file:
        names = ",\n".join(f"{tip + 1} taxon_{tip + 1}" for tip in range(taxa))
        file.write(f"#NEXUS\nbegin trees;\ntranslate\n{names};\n")
        for number in range(trees):
            for _ in range(taxa // 2):
                above = children[rng.choice(inner)]
                (node, other), side = rng.sample(range(len(above)), 2), rng.randrange(2)
                if below := children.get(above[node]):
                    new = masks[below[1 - side]] + masks[above[other]]
                    if rng.random() < math.exp(3 * ((new in home) - (masks[above[node]] in home))):
                        masks[above[node]] = new
                        below[side], above[other] = above[other], below[side]
            file.write(f"tree gen.{number} = [&U] {newick(inner[-1])};\n")
        file.write("end;\n")


def measure(path: str) -> None:
    from jaxbd.diagnostics.tree_summary import summarize_trees

    warnings.simplefilter("ignore")
    began = time.process_time()
    summary = summarize_trees(path)
    default = time.process_time() - began
    values = [float(summary.ess_by(method)[0]) for method in METHODS]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps([default, time.process_time() - began, peak, values]))


def ours(path: Path) -> list:
    code = f"import {__spec__.name} as m; m.measure({str(path)!r})"
    return json.loads(subprocess.check_output([sys.executable, "-c", code]))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_log(path := Path(folder) / "chain.t", 50, 2000)
        _, seconds, _, values = ours(path)
        print(f"2,000 trees of 50 taxa, three measures: {seconds:.2f} s, {values}", flush=True)
        peer = shutil.which("Rscript") and subprocess.check_output(
            ["Rscript", "-e", _TREESS % path]
        )
        if peer:
            theirs, *values = map(float, peer.split())
            print(f"treess: {theirs:.1f} s, {theirs / seconds:.0f} times as long, {values}")
        else:
            print("treess: not run.")
        print(f"\n| Trees of 100 taxa | Default, s | With pseudo-ESS, s | Peak GB |\n{'|---' * 4}|")
        for trees in (25_000, 100_000):
            write_log(path, 100, trees)
            default, seconds, peak, _ = ours(path)
            print(f"| {trees:,} | {default:.0f} | {seconds:.0f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
