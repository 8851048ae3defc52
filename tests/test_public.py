import ast
import subprocess
import sys
from pathlib import Path

import jaxbd


def test_every_public_name_is_documented_and_typed():
    stub = ast.parse(Path(jaxbd.__file__).with_suffix(".pyi").read_text())
    homes = {
        a.name: node.module
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for a in node.names
    }
    assert homes == {name: getattr(jaxbd, name).__module__ for name in jaxbd.__all__}
    manual = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    assert [name for name in jaxbd.__all__ if name not in manual] == []


def test_importing_changes_no_setting_of_jax():
    code = "import jax; from jaxbd import *; assert not jax.config.jax_enable_x64"
    subprocess.run([sys.executable, "-c", code], check=True)
