import ast
import re
import subprocess
import sys
from pathlib import Path

import jaxbd
from tests.interface import promises


def test_every_public_name_is_documented_and_typed():
    stub = ast.parse(Path(jaxbd.__file__).with_suffix(".pyi").read_text())
    homes = {
        a.name: node.module
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for a in node.names
    }
    assert homes == {name: getattr(jaxbd, name).__module__ for name in jaxbd.__all__}
    api = (Path(__file__).parents[1] / "docs/api.md").read_text()
    assert sorted(re.findall("::: (.*)", api)) == sorted(
        f"{at}.{name}" for name, at in homes.items()
    )


def test_importing_changes_no_setting_of_jax():
    code = "import jax; from jaxbd import *; assert not jax.config.jax_enable_x64"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_names_signatures_and_flags_are_those_promised():
    promised = set((Path(__file__).parent / "stored/interface.txt").read_text().splitlines())
    now = set(promises())
    assert promised - now == set(), "users' programs rely on these"
    assert now - promised == set(), "record new promises as tests/interface.py says"


def test_factors_work_when_arviz_was_imported_first():
    code = (
        "import arviz, numpyro.distributions, jaxbd, numpyro; jaxbd.sample; numpyro.factor('x', 0.)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
