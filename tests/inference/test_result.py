import xarray as xr

from jaxbd.inference.result import FORMAT_VERSION, from_groups, groups, load, save


def test_a_group_of_attributes_alone_is_kept(tmp_path):
    record = xr.Dataset(attrs={"format_version": FORMAT_VERSION})
    save(from_groups({"posterior": record}), tmp_path / "result.nc")
    assert groups(load(tmp_path / "result.nc"))["posterior"].identical(record)
