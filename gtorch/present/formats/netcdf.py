"""netCDF-4, which keeps a dataset's dimensions and attributes."""

from pathlib import Path

from gtorch.present.display import DisplayTable


def write(table: DisplayTable, path: Path) -> None:
    """Write a table's dataset. A data frame becomes a dataset with the one dimension `row`."""
    dataset = table.source if table.frame is None else table.frame.rename_axis("row").to_xarray()
    dataset.drop_encoding().to_netcdf(path, engine="h5netcdf")
