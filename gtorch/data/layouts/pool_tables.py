"""Which of the layouts with a row for each pool the arguments of `PooledData.from_pools` ask for."""

from collections.abc import Hashable
from typing import Any

from gtorch.data.intake import Intake
from gtorch.data.layouts.detections import read_register
from gtorch.data.layouts.findings import read_found
from gtorch.data.layouts.pools import read_pools
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError


def read_pool_table(
    frame: Any,
    intake: Intake,
    *,
    result: Any,
    size: Hashable,
    pool: Hashable | None,
    infection: Hashable | None,
    findings_column: Hashable | None,
    detections: Any,
) -> Sample:
    """Read pools whose results are in columns, in a cell that lists what was found, or in a table of detections."""
    if intake.coding.categories and (findings_column is not None or detections is not None):
        option = "detections= (--detections)" if findings_column is None else "found= (--found)"
        raise GtorchError(
            f"{option} says only which pools were positive, so categories= (--categories) does not apply."
        )
    if findings_column is not None:
        if detections is not None:
            raise GtorchError("Give found= (--found) or detections= (--detections), not both.")
        if infection is not None:
            raise GtorchError("Give found= (--found) or infection= (--infection), not both.")
        return read_found(frame, intake, column=findings_column, result=result, size=size, pool=pool)
    if detections is not None:
        return read_register(frame, detections, intake, result=result, size=size, pool=pool, infection=infection)
    return read_pools(frame, intake, result=result, size=size, pool=pool, infection=infection)
