"""Tables of calibrations and of samples' ages, as people write them."""

import numpy as np
import pytest

from jaxbd import InputError
from jaxbd.formats.calibrations import read_calibrations
from jaxbd.formats.sample_ages import read_sample_ages

NAMES = ["Pan_é", "Pan_b", "Panthera", "a'b;c", "X", "x_"]


@pytest.mark.parametrize(
    "content",
    [
        "name,taxa,min_age,prior\napes,Pan_é Pan_b,1.5,NA\n",
        "Our fossils\n\nCLADE;Tips;Min. age\napes;pan é, PAN B;1,5\n".encode("utf-16"),
        "name\ttaxa\tmin\r\napes\t'Pan é' 'Pan b'\t1.5\r\n",
        "name,taxa,min\rapes,Pan_b Pan_é,1.5\r".encode("mac_roman"),
        "name,taxa,min\napes,Pan_*,1.5\n",
    ],
)
def test_every_layout_gives_the_same_clade(content, saved):
    (clade,) = read_calibrations(saved(content), NAMES)
    assert clade == ("apes", ("Pan_é", "Pan_b"), 1.5, np.inf, "", True)


def test_quotes_protect_a_name(saved):
    (clade,) = read_calibrations(saved("name\ttaxa\nodd\t'a''b;c' X\n"), NAMES)
    assert clade.taxa == ("a'b;c", "X")


@pytest.mark.parametrize(
    ("row", "message"),
    [("apes,Pan*,3,2", "min_age of 'apes'"), ("apes,Pan_b x,1,2", "'x' may be 'X', 'x_'")],
)
def test_doubtful_rows_are_refused(row, message, saved):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        read_calibrations(saved(f"name,taxa,min_age,max_age\n{row}\n"), NAMES)


@pytest.mark.parametrize(
    "content", ["age,taxon\n1.5,Pan_é\n", "taxon;years ago\nPan é;1,5\n".encode("cp850")]
)
def test_ages_of_samples(content, saved):
    assert read_sample_ages(saved(content), NAMES)[0]["Pan_é"] == (1.5, 1.5)


def test_dates_are_not_taken_for_ages(saved):
    with pytest.raises(InputError, match="--dates"):
        read_sample_ages(saved("taxon,Collection date\nX,2019.5\n"), NAMES)
