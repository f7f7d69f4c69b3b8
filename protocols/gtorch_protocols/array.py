"""Testing by rows and columns."""

from typing import Any

from gtorch import Lab
from gtorch_protocols.options import flag, whole
from gtorch_protocols.standard import Standard


class Array(Standard):
    """Specimens fill plates, and each row and each column is tested.

    Tests err as in `Standard`: P(positive) is Se if any member is positive, and 1 − Sp if none is. The specimen in
    row i and column j is retested if

        row i and column j are both positive, or
        row i is positive and no column is, or
        column j is positive and no row is.

    Parameters
    ----------
    rows : int
        The number of rows on a plate. The last plate may be partly filled.
    columns : int, optional
        The number of columns. By default, as many as there are rows.
    master : bool
        Whether the whole plate is tested first, and its rows and columns only if it is positive.
    retest : bool
        Whether specimens are retested alone.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Array
    >>> gtorch.simulate(Array(8, 12, retest=False), coef=[-3], n=96, se=0.95, sp=0.99).n_tests
    20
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
        self.rows = whole("rows", rows, least=2)
        self.columns = self.rows if columns is None else whole("columns", columns, least=2)
        self.master = flag("master", master)
        self.retest = flag("retest", retest)

    def schedule(self, lab: Lab) -> None:
        plates = lab.groups(self.rows * self.columns)
        if self.master:
            plates = plates[lab.test(plates)]
        wells = plates.view(-1, self.rows, self.columns)
        row_positive = lab.test(wells)[:, :, None]  # (plate, row, 1)
        column_positive = lab.test(wells.mT)[:, None, :]  # (plate, 1, column)
        if not self.retest:
            return

        at_crossing = row_positive & column_positive
        in_uncrossed_row = row_positive & ~column_positive.any(2, keepdim=True)
        in_uncrossed_column = column_positive & ~row_positive.any(1, keepdim=True)
        lab.retest(wells[at_crossing | in_uncrossed_row | in_uncrossed_column])
