import numpy as np
import pytest

from jaxbd import Covariate, InputError, read_covariate


def table(tmp_path, text):
    (path := tmp_path / "curve.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "heat,Age (Ma)\n7,10\n4,0\n9,10\nNA,15\n12,20\n",
        '"","time","heat"\n"1",0,4\n"2",10,8\n"3",20,12\n',
        "0\t4\n10\t8\n20\t12\n",
    ],
)
def test_layouts_repeated_ages_and_gaps(tmp_path, text):
    curve = read_covariate(table(tmp_path, text))
    np.testing.assert_allclose(curve([0, 5, 10, 20]), [4, 6, 8, 12])
    assert len(curve.notes) == (2 if "NA" in text else 0)


def test_ambiguous_tables_are_refused_until_the_columns_are_named(tmp_path):
    path = table(tmp_path, "when,heat,sea\n0,4,1\n10,8,2\n")
    with pytest.raises(InputError, match="holds the ages"):
        read_covariate(path)
    with pytest.raises(InputError, match="Name the column of values"):
        read_covariate(path, age_column="when")
    assert read_covariate(path, column="sea", age_column="when")(5) == 1.5


def test_means_smoothing_and_coverage():
    curve = Covariate([0, 1, 4], [0, 3, 0])
    np.testing.assert_allclose(curve.means([0, 2, 4]), [2, 1])
    np.testing.assert_allclose(curve.smoothed(2)([0, 1, 2, 4]), [2, 2, 1.5, 1])
    with pytest.raises(InputError, match="covers ages 0 to 4"):
        curve(4.1)


def test_the_cenozoic_temperature_curve(shared):
    curve = read_covariate(shared / "data/wild/paleotemperature_cenozoic.csv")
    assert (curve.name, len(curve.ages)) == ("Temperature", 15363)
    assert curve(0) == pytest.approx((3.902176 + 2.900296) / 2)
