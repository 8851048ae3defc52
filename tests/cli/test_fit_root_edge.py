import pytest

from jaxbd import InputError
from jaxbd.cli.commands.fit import command


@pytest.mark.parametrize("analysis", ["traits", "diversity"])
def test_a_root_edge_that_a_crown_start_would_ignore_is_refused(analysis, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbd.cli.commands.fit.keep_compiled_code", lambda: None)
    (tree := tmp_path / "tree").write_text("((A:1,B:1):1,C:2):3;")
    (table := tmp_path / "table").write_text("name,state\nA,0\nB,1\nC,1\n")
    flags = {"traits": table} if analysis == "traits" else {"model": analysis}
    with pytest.raises(InputError, match="--root-edge needs --start stem"):
        command(files=[tree], out=tmp_path / "out", root_edge=True, **flags)
