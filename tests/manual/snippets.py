"""The manual's snippets, and running them as they are written, with short chains."""

import re
import shlex
import sys
import warnings
from importlib import import_module
from pathlib import Path

import jax
import pytest

import jaxbd
from jaxbd.cli.main import main
from jaxbd.inference.run import run_chains
from tests.devices.launch import finish
from tests.manual.files import ROOT, write_examples

PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
LIGHT = "README", "density", "ess", "priors", "tables", "trees"
"""What `make test` runs. The other pages compile for minutes, and are left to `make validate`."""
FEWER = {
    r"--trees (20|50)": "--trees 2",
    r"--bootstrap \d+": "--bootstrap 19",
    r"replicates=\d+": "replicates=10",
    r"jaxbd calibrate .*?--out \w+": r"\g<0> --replicates 10 --max-draws 100 --max-nodes 64",
    r"--method mcem": "--method mcem --min-ess 256 --max-draws 1024",
    r"srun (.*)--chains 32": r"srun \1--chains 2 --draws 50",
}


def blocks(page):
    """Pairs of language and code."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", PAGES[page].read_text("utf-8"))


def commands(code):
    """The words of each line. `make` is run by CI and by the packaging check."""
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words for words in lines if words and words[0] != "make"]


def run_page(page, folder, prepare=write_examples):
    """Returns the number of snippets that it ran."""
    prepare(folder)
    runnable, names = [block for block in blocks(page) if block[0] != "text"], {}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxbd.ConvergenceWarning)
        patch.chdir(folder)
        _shorten(patch)
        jax.config.update("jax_enable_x64", False)
        try:
            for language, code in runnable:
                for pattern, fewer in FEWER.items():
                    code = re.sub(pattern, fewer, code)
                if language == "python":
                    exec(compile(code, PAGES[page].name, "exec"), names)
                else:
                    for words in commands(code):
                        _run(words, folder, patch)
        finally:
            jax.config.update("jax_enable_x64", True)
    return len(runnable)


def _shorten(patch):
    def briefly(sampler, judges, length, progress):
        return run_chains(sampler, judges, length._replace(draws=50, warmup=50), progress)

    patch.setattr(import_module("jaxbd.inference.sample"), "run_chains", briefly)
    for name, value in ("ITERATIONS", 6), ("POINTS", 1), ("REPEATS", 3):
        patch.setattr(import_module("jaxbd.inference.mcem"), f"PILOT_{name}", value)
    defaults = {
        jaxbd.abc: {"generations": 2, "particles": 20},
        jaxbd.abc_choice: {"generations": 2, "particles": 20},
        jaxbd.calibrate: {"max_nodes": 64, "max_draws": 100},
        jaxbd.mcem: {"accuracy": 0.1, "effective_draws": 256, "max_draws": 1024},
    }
    for function, own in defaults.items():
        for name, value in own.items():
            patch.setitem(function.__kwdefaults__, name, value)


def _run(words, folder, patch):
    words = [str(each) for word in words for each in _expanded(word)]
    if words[0] == "srun":
        finish(*[["-m", *words[1:], "--overwrite"]] * 2, folder=folder)
        return
    patch.setattr(sys, "argv", words + ["--overwrite"] * (words[1] == "fit"))
    with pytest.raises(SystemExit) as ending:
        main()
    # Ten replicates of so short chains may well fail a calibration.
    assert ending.value.code in (0, 3 if words[1] == "calibrate" else 0), words


def _expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]
