import pytest

import jaxbd
from jaxbd.formats.tables import read_table
from jaxbd.formats.traits import read_traits

TREE = jaxbd.read_tree("(((A_a:1,B_b:1):2,C_c:3):1,(D_d:2,E_e:2):2);")


@pytest.fixture
def read(tmp_path):
    def read(text, column=None):
        (tmp_path / "traits.csv").write_text(text)
        return read_traits(read_table(tmp_path / "traits.csv"), TREE, column)

    return read


def states(traits):
    tree = traits.tree
    rows = (tree.states[tree.names.index(name)] for name in ("A_a", "B_b", "C_c", "D_d", "E_e"))
    return ["|".join(s for s, on in zip(tree.state_names, row, strict=True) if on) for row in rows]


def test_names_match_loosely_and_the_rest_are_named(read):
    traits = read("species,parity\nA a,1.0\nb_b,0\nC_c,0/1\nD_d,NA\nZ z,7\n")
    assert states(traits) == ["1", "0", "0|1", "", ""]
    assert (traits.only_in_tree, traits.only_in_table) == (["E_e"], ["Z z"])
    assert "1 ambiguous, 1 marked unknown by 'NA'" in traits.notes[0]
    assert "'E_e'" in traits.notes[1] and "'Z z'" in traits.notes[2]


def test_a_table_of_words_may_lack_a_header(read):
    traits = read("A_a\tnone\nB_b\tmale\nC_c\t{male,none}\nD_d\tnone\nE_e\t?\n")
    assert states(traits) == ["none", "male", "male|none", "none", ""]


def test_the_column_is_chosen_by_name(read):
    text = "size,species,diet\n1,A_a,x\n0,B_b,y\n"
    assert states(read(text, "Diet"))[:2] == ["x", "y"]
    with pytest.raises(jaxbd.InputError, match="--trait-column"):
        read(text)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A_a,egg\nB_b,egg\n", "has 1 state"),
        ("A_a,egg\nB_b,Egg\nC_c,live\n", "in one way"),
        ("A_a,egg\nA_a,live\nB_b,live\n", "different values"),
        ("X,egg\nY,live\n", "no column holds"),
    ],
)
def test_refusals(read, rows, message):
    with pytest.raises(jaxbd.InputError, match=message):
        read("species,state\n" + rows)
