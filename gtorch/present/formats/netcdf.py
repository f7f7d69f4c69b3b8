"""netCDF-4, which keeps the dataset's dimensions."""

from pathlib import Path

from gtorch.present.model import Table


def write(table: Table, path: Path) -> None:
    source = table.source if table.frame is None else table.frame.rename_axis("row").to_xarray()
    source.drop_encoding().to_netcdf(path, engine="h5netcdf")
