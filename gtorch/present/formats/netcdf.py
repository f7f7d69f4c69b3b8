"""netCDF-4, which keeps the dataset's dimensions."""

from pathlib import Path

from gtorch.present.model import Table


def write(table: Table, path: Path) -> None:
    table.source.drop_encoding().to_netcdf(path, engine="h5netcdf")
