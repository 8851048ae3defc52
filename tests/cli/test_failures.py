"""Whatever goes wrong, the command says one line and fails."""

import errno
import io
import shlex
import sys
import warnings

import pytest

from jaxbd.cli.main import main
from jaxbd.formats.atomic import write_atomically


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXBD_TRACEBACK", raising=False)
    (tmp_path / "tree").write_text("((São:1,São:1):1,C:2);", "utf-8")
    (tmp_path / "junk").write_bytes(bytes(range(1, 256)))

    def command(line):
        monkeypatch.setattr(sys, "argv", ["jaxbd", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("fitt", 2, "No such command 'fitt'"),
        ("inspect", 2, "Missing argument"),
        ("inspect tree --index first", 2, "See 'jaxbd inspect --help'."),
        ("inspect 'two\nlines'", 1, "two lines: There is no such file"),
        ("inspect junk", 1, "junk: There is no tree"),
        ("ess absent", 1, "jaxbd: absent: There is no such file"),
        ("simulate --birth 1 --age 1 --out . --overwrite", 1, "is a folder"),
        ("simulate --birth 1 --age 1 --trees 100000000000", 1, "--trees takes at most"),
        ("simulate --birth 1 --age 1 --removal 1", 1, "ignored without --sampling"),
        ("simulate --birth 1,1 --age 1 --mass-removal 1", 1, "ignored without --mass-sampling"),
    ],
)
def test_mistakes(run, line, status, words):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert words in err


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (MemoryError(), 1, "Out of memory"),
        (RuntimeError("RESOURCE_EXHAUSTED: 9 TB\nin buffers"), 1, "Out of memory"),
        (OSError(errno.ENOSPC, "No space left", "out/a.csv"), 1, "out/a.csv: No space left."),
        (KeyError("a\nb"), 70, "Internal error (KeyError"),
    ],
)
def test_faults_of_the_machine_or_the_program(run, monkeypatch, error, status, words):
    def fail(_):
        raise error

    monkeypatch.setattr("jaxbd.formats.sources.open_trees", fail)
    code, _, err = run("inspect tree")
    assert (code, err.count("\n")) == (status, 1)
    assert words in err
    monkeypatch.setenv("JAXBD_TRACEBACK", "1")
    with pytest.raises(type(error)):
        run("inspect tree")


def test_a_warning_is_one_line(run, monkeypatch):
    def warn(_):
        warnings.warn("Mind\nthis.", stacklevel=1)
        return "done"

    monkeypatch.setattr("jaxbd.cli.commands.inspect._in_words", warn)
    assert run("inspect tree") == (0, "done\n", "jaxbd: warning: Mind this.\n")


def test_help_and_version_are_no_failures(run):
    assert [run(line)[::2] for line in ("--version", "inspect --help")] == [(0, "")] * 2
    assert "Usage" in run("")[1]


def test_a_terminal_without_the_letters_of_a_name(run, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert run("inspect tree")[0] == 0
    terminal.flush()
    assert rb"S\xe3o" in terminal.buffer.getvalue()


def test_a_failed_write_names_the_users_file_and_odd_bytes_do_not_fail_it(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        write_atomically(tmp_path / "absent/a.csv", "")
    assert caught.value.filename.endswith("a.csv")
    write_atomically(tmp_path / "a.csv", "run\udcff.t")
    assert (tmp_path / "a.csv").read_text() == r"run\udcff.t"
