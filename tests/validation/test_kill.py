"""A command that is killed in mid-run, and resumed."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jaxbd
from jaxbd.inference.result import load

TREE = Path(jaxbd.__file__).parent / "examples" / "sim200.tre"


def test_a_killed_fit_resumes_to_the_same_draws(tmp_path):
    def command(out, *more):
        flags = "--prior", "constant", "--draws", "50000", "--chains", "2", "--out", tmp_path / out
        often = (
            "import jaxbd.formats.checkpoint as c, jaxbd.cli.main as m; c.INTERVAL = 0.5; m.main()"
        )
        return [sys.executable, "-c", often, "fit", TREE, *flags, *more]

    subprocess.run(command("whole"), check=True)
    with subprocess.Popen(command("broken")) as process:
        while process.poll() is None and not any(tmp_path.glob("broken/.checkpoint/*.npz")):
            time.sleep(0.05)
        time.sleep(1)
        process.kill()
    assert not (tmp_path / "broken" / "result.nc").exists()
    assert subprocess.run(command("broken", "--resume", "--seed", "1"), check=False).returncode == 1
    subprocess.run(command("broken", "--resume"), check=True)
    whole, broken = (load(tmp_path / out)["posterior"] for out in ("whole", "broken"))
    for name in "birth", "death":
        np.testing.assert_array_equal(whole[name], broken[name])
