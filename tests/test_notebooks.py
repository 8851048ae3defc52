from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_installs_runs_and_shows_a_plot(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert "%pip install" in notebook.cells[0].source
    assert not any(cell.get("outputs") for cell in notebook.cells)
    monkeypatch.setenv("JAXBD_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert any("image/png" in each.get("data", {}) for each in outputs)
