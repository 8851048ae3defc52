"""Reading time against size, beside TreeSwift if it is installed (GPL: a peer, not a dependency).

python -m benchmarks.reading [TIPS ...]
"""

import gc
import sys
import time
from importlib.util import find_spec

import numpy as np

from jaxbd import read_tree


def newick(shape: str, tips: int) -> str:
    """An ultrametric tree with lengths rounded to six decimals."""
    rng = np.random.default_rng(0)
    if shape == "ladder":
        ages = np.cumsum(rng.uniform(0.5, 1.5, tips))
        steps = (
            f",t{at}:{ages[at - 1]:.6f}):{ages[at] - ages[at - 1]:.6f}" for at in range(1, tips)
        )
        return "(" * (tips - 1) + f"t0:{ages[0]:.6f}" + "".join(steps) + ";"
    clades = [(f"t{at}", 0.0) for at in range(tips)]
    while len(clades) > 1:
        joined = []
        for (left, a), (right, b) in zip(clades[::2], clades[1::2], strict=False):
            age = max(a, b) + 0.5 + rng.random()
            joined.append((f"({left}:{age - a:.6f},{right}:{age - b:.6f})", age))
        clades = joined + clades[2 * len(joined) :]
    return clades[0][0] + ";"


def cpu_seconds(read, text: str):
    gc.collect()
    start = time.process_time()
    result = read(text)
    return time.process_time() - start, result


def main() -> None:
    print("| Shape | Tips | jaxbd, CPU s | µs a tip | TreeSwift, CPU s | Ratio |")
    print("|---|---|---|---|---|---|")
    for shape in ("balanced", "ladder"):
        for tips in [int(word) for word in sys.argv[1:]] or [100_000, 1_000_000]:
            text = newick(shape, tips)
            ours, tree = cpu_seconds(read_tree, text)
            assert tree.num_extant == tips
            del tree
            peer = "not installed |"
            if find_spec("treeswift"):
                import treeswift

                theirs = cpu_seconds(treeswift.read_tree_newick, text)[0]
                peer = f"{theirs:.2f} | {ours / theirs:.2f}"
            print(f"| {shape} | {tips:,} | {ours:.2f} | {1e6 * ours / tips:.1f} | {peer} |")


if __name__ == "__main__":
    main()
