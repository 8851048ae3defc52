"""The committed code installs into an empty environment, and fits a tree there."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ARVIZ = {"python3.11": "0.", "python3.13": "1."}
FACTS = "import arviz, jaxbd; print(arviz.__version__, jaxbd.__path__[0], sep='\\n')"


def run(*command, folder):
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=clean, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, folder=folder)
    return {"wheel": next(folder.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("python", ARVIZ)
def test_it_installs_and_runs_the_main_job(python, source, sources, tmp_path):
    if not shutil.which(python):
        pytest.skip(f"{python} is not on the path")
    programs = tmp_path / "env/bin"
    run(python, "-m", "venv", "env", folder=tmp_path)
    run(programs / "pip", "install", "--no-compile", sources[source], folder=tmp_path)
    arviz, package = run(programs / "python", "-c", FACTS, folder=tmp_path).splitlines()
    assert arviz.startswith(ARVIZ[python]) and Path(package).is_relative_to(tmp_path)
    said = run(programs / "jaxbd", "fit", f"{package}/examples/sim200.tre", folder=tmp_path)
    assert "The speciation rate fell" in said and "The chains converged" in said
    assert (tmp_path / "sim200_fit/report.html").is_file()
