"""Testing by rows and columns."""

from typing import Any

from gtorch import Lab
from gtorch_protocols.options import flag, whole
from gtorch_protocols.standard import Standard


class Array(Standard):
    """Specimens fill plates, and each row and each column is tested.

    With `master`, the whole plate is tested first, and its lines only if it is positive. With `retest`,
    people are tested alone where positive lines cross, or all along a positive line that none crosses.
    `columns` defaults to `rows`. The last plate may be partly filled.
    """

    def __init__(
        self,
        rows: int = 4,
        columns: int | None = None,
        master: bool = False,
        retest: bool = True,
        *,
        se: Any = None,
        sp: Any = None,
    ) -> None:
        super().__init__(se=se, sp=sp)
        self.rows = whole("rows", rows, 2)
        self.columns = self.rows if columns is None else whole("columns", columns, 2)
        self.master, self.retest = flag("master", master), flag("retest", retest)

    def schedule(self, lab: Lab) -> None:
        plates = lab.groups(self.rows * self.columns)
        if self.master:
            plates = plates[lab.test(plates)]
        wells = plates.view(-1, self.rows, self.columns)
        row, column = lab.test(wells)[:, :, None], lab.test(wells.mT)[:, None, :]
        if self.retest:
            uncrossed = (row & ~column.any(2, keepdim=True)) | (column & ~row.any(1, keepdim=True))
            lab.retest(wells[(row & column) | uncrossed])
