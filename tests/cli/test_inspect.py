import json
import sys

import pytest

from jaxbd.cli.main import main


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    def run(text, *flags):
        (path := tmp_path / "tree.nwk").write_text(text)
        monkeypatch.setattr(sys, "argv", ["jaxbd", "inspect", str(path), *flags])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


FOSSILS = "(((A:1,F:0):1,B:2):1,C:0.5):2;"


def test_json_and_words_give_the_same_facts(inspect):
    facts = json.loads(inspect(FOSSILS, "--json")[1])
    expected = {"tips": 3, "extant_tips": 2, "sampled_ancestors": 1, "root_age": 3, "origin": 5}
    assert expected.items() <= facts.items()
    code, out, _ = inspect(FOSSILS)
    words = " ".join(out.split())
    assert not code
    assert "Tips 3 (2 extant, 1 serial) Sampled ancestors 1 Root age 3 Origin 5" in words
    assert facts["notes"]
    assert all(note in words for note in facts["notes"])


@pytest.mark.parametrize(
    ("flags", "key", "value"),
    [
        ("--youngest-age 10", "root_age", 13),
        ("--tolerance 2.6", "extant_tips", 4),
        ("--no-extant", "serial_tips", 3),
        ("--no-ancestors", "tips", 4),
        ("--no-root-edge", "origin", None),
    ],
)
def test_flags_reach_the_reader(inspect, flags, key, value):
    assert json.loads(inspect(FOSSILS, "--json", *flags.split())[1])[key] == value


def test_of_several_trees_the_last_is_shown(inspect):
    text = "(A:1,B:1);(A:2,B:2);"
    assert json.loads(inspect(text, "--json")[1])["root_age"] == 2
    assert json.loads(inspect(text, "--json", "--index", "0")[1])["root_age"] == 1


def test_a_flaw_is_listed_with_the_flag_that_allows_it(inspect):
    text = "((A:3,B:3):-1,C:2);"
    assert "refuse this tree without --allow negative-branches" in inspect(text)[1]
    assert "refuse" not in inspect(text, "--allow", "negative-branches")[1]


def test_a_bad_file_gives_one_line_and_a_failure(inspect):
    code, out, err = inspect("((A:1,B:1):1,\nC);")
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert "tree.nwk: The branch above 'C' has no length" in err
