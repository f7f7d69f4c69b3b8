"""The quick netCDF writer and reader, and the quick datasets, against xarray's own."""

import io
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from gtorch.labelled import labelled, labels
from gtorch.results.netcdf_groups import read_groups, write_groups

ROOT = xr.Dataset(
    {
        "coef": (("lam", "term"), [[1.5, np.nan, -np.inf], [0, 1, 2]]),
        "selected": (("lam", "term"), [[True, False, True]] * 2),
        "status": ("lam", np.array(["ok", ""], object)),
    },
    {"lam": [2.0, 1.0], "term": np.array(["Intercept", "âge", "a b"], object)},
    {"warnings": "", "about": "λ = 2", "format_version": 3, "level": 0.95, "names": ["a", "b"]},
)
GROUPS = {
    "same_dimensions": ROOT.drop_vars("status"),
    "other_sizes": ROOT.isel(lam=[1], term=[0, 2]),
    "scalars": ROOT.isel(lam=0),
    "no_coordinate": xr.Dataset(
        {"pivot": (("cluster", "point"), np.ones((2, 4), np.float32), {"units": "sd"}), "count": ("cluster", [3, 4])},
        {"within": ("cluster", np.array(["north", "south"], object))},
    ),
}
EXPECTED = {"/": ROOT} | {f"/{name}": group for name, group in GROUPS.items()}


def read_quickly(content):
    with h5py.File(io.BytesIO(content)) as file:
        return read_groups(file)


def read_by_xarray(content):
    opened = xr.open_groups(io.BytesIO(content), engine="h5netcdf")
    loaded = {name: group.load() for name, group in opened.items()}
    for group in opened.values():
        group.close()
    return loaded


def write_by_xarray(path, root, groups):
    root.to_netcdf(path, engine="h5netcdf")
    for name, group in groups.items():
        if name != "other_sizes":  # a dimension of its own, which shadows the root's, is in the saved fit below
            group.to_netcdf(path, mode="a", group=name, engine="h5netcdf")


def assert_same(datasets, expected):
    for name, dataset in datasets.items():
        xr.testing.assert_identical(dataset, expected[name])
        assert list(dataset.data_vars) == list(expected[name].data_vars)
        for key, variable in expected[name].variables.items():
            assert variable.dtype.kind in "OUT" or dataset[key].dtype == variable.dtype


@pytest.mark.parametrize(
    ("write", "read"), [(write_groups, read_quickly), (write_groups, read_by_xarray), (write_by_xarray, read_quickly)]
)
def test_datasets_come_back_as_they_were(write, read, tmp_path):
    write(tmp_path / "groups.nc", ROOT, GROUPS)
    datasets = read((tmp_path / "groups.nc").read_bytes())
    assert datasets.keys() >= EXPECTED.keys() - {"/other_sizes"}
    assert_same(datasets, EXPECTED)


def test_a_fit_that_xarray_wrote_is_read_as_xarray_reads_it():
    content = (Path(__file__).parents[1] / "files" / "fit_version_3.nc").read_bytes()
    expected = read_by_xarray(content)
    datasets = read_quickly(content)
    assert list(datasets) == list(expected)
    assert_same(datasets, expected)


def test_a_quick_dataset_is_the_one_that_xarray_builds():
    variables = {name: (variable.dims, variable.values) for name, variable in ROOT.data_vars.items()}
    quick = labelled(variables, labels(lam=np.array([2.0, 1.0]), term=["Intercept", "âge", "a b"]), ROOT.attrs)
    xr.testing.assert_identical(quick, ROOT)
    assert quick["coef"].sel(lam=1, term="a b") == 2
    with pytest.raises(ValueError, match="conflicting sizes"):
        labelled(variables, labels(lam=np.ones(5)))
