import sys

import xarray as xr

from jaxbd.inference.result import FORMAT_VERSION, from_groups, groups, import_arviz, load, save


def test_a_group_of_attributes_alone_is_kept(tmp_path):
    record = xr.Dataset(attrs={"format_version": FORMAT_VERSION})
    save(from_groups({"posterior": record}), tmp_path / "result.nc")
    assert groups(load(tmp_path / "result.nc"))["posterior"].identical(record)


def test_an_import_of_arviz_that_loses_the_race_for_its_stamp_is_repeated(tmp_path, monkeypatch):
    (tmp_path / "arviz.py").write_text(
        "from pathlib import Path\n"
        "stamp = Path(__file__).with_name('stamp')\n"
        "if not stamp.exists():\n"
        "    stamp.touch()\n"
        "    raise FileNotFoundError\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "arviz")
    assert import_arviz().stamp == tmp_path / "stamp"
