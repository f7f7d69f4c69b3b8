"""The simulated laboratory in which a protocol's schedule runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gtorch.errors import GtorchError

# What pads a pool that has fewer members than its row has room for.
EMPTY = -1


class Lab:
    """A simulated laboratory, which holds the specimens and runs the tests that a schedule asks for.

    gtorch hands one to `Protocol.schedule` and `Protocol.draw`. Individuals are numbered from 0. A set of pools is an
    integer tensor `(..., member)` of those numbers, padded with −1.

    Attributes
    ----------
    statuses : Tensor
        `(individual,)`: the true statuses, 1 or 0. They are for `Protocol.draw`: a schedule must not look at them.
    memory : dict
        Anything that `Protocol.draw` needs to keep from one round of tests to the next.

    Examples
    --------
    >>> from gtorch_protocols import Standard
    >>> class TwoStages(Standard):
    ...     def schedule(self, lab):
    ...         pools = lab.groups(4)
    ...         positive = lab.test(pools)
    ...         lab.retest(pools[positive])
    >>> gtorch.simulate(TwoStages(), coef=[50], n=8, se=1, sp=1).n_tests  # everyone is positive
    10
    """

    def __init__(
        self,
        statuses: Tensor,
        run: Callable[["Lab", Tensor, str], Tensor],
        read: Callable[[str, object], Any] | None = None,
        *,
        measure: Callable[["Lab", Tensor, str], Tensor] | None = None,
    ) -> None:
        """Set up a laboratory.

        `run(lab, pools, assay)` tests the `(test, member)` pools, none of them empty, and says which read positive.
        `read(name, level)` gives a column of the table of individuals. `measure` is like `run`, but gives the results
        themselves. Without it, they are 1 and 0.
        """
        self.statuses = statuses
        self.memory: dict[str, Any] = {}
        self._run_tests = run
        self._measure = measure or run
        self._read_column = read

    def column(self, name: str, level: object = None) -> Tensor:
        """Return a column of the table of individuals.

        Parameters
        ----------
        name : str
            The column's name.
        level : optional
            For a column of labels, the label to mark with 1. The others are 0.

        Returns
        -------
        Tensor
            `(individual,)`, in float64.

        Examples
        --------
        >>> from gtorch_protocols import Standard
        >>> class PairsByAge(Standard):
        ...     def schedule(self, lab):
        ...         pairs = lab.column("age").argsort().view(-1, 2)
        ...         print(pairs.tolist())
        ...         lab.test(pairs)
        >>> people = pd.DataFrame({"age": [40, 18, 35, 21]})
        >>> data = gtorch.simulate(PairsByAge(), {"Intercept": -3}, covariates=people, se=1, sp=1)
        [[1, 3], [2, 0]]
        """
        if self._read_column is None:
            raise GtorchError(f"This lab has no table of people, so no column {name!r}.")
        values = self._read_column(name, level)
        return torch.as_tensor(values, dtype=torch.float64, device=self.statuses.device).clone()

    def groups(self, size: int) -> Tensor:
        """Put everyone, in order, in rows of one size.

        Parameters
        ----------
        size : int
            The number of individuals in a row.

        Returns
        -------
        Tensor
            `(group, member)`. The last row is padded with −1.

        Examples
        --------
        >>> import torch
        >>> lab = gtorch.Lab(torch.zeros(5), run=None)
        >>> lab.groups(3).tolist()
        [[0, 1, 2], [3, 4, -1]]
        """
        individuals = torch.arange(len(self.statuses), device=self.statuses.device)
        n_empty = -len(individuals) % size
        return torch.nn.functional.pad(individuals, (0, n_empty), value=EMPTY).view(-1, size)

    def test(self, pools: Tensor, assay: str = "pool") -> Tensor:
        """Test each pool once. Empty pools are skipped, and count as negative.

        Parameters
        ----------
        pools : Tensor
            `(..., pool, member)`, in int64.
        assay : str
            The assay's name, by which `se` and `sp` may differ.

        Returns
        -------
        Tensor
            `(..., pool)`: which pools read positive.

        Examples
        --------
        >>> import torch
        >>> def perfect_tests(lab, pools, assay):
        ...     return lab.positives(pools) > 0
        >>> lab = gtorch.Lab(torch.tensor([0, 0, 1, 0]), perfect_tests)
        >>> lab.test(lab.groups(2))
        tensor([False,  True])
        """
        self._check_pools(pools)
        has_members = (pools != EMPTY).any(-1)
        positive = torch.zeros_like(has_members)
        if has_members.any():
            positive[has_members] = self._run_tests(self, pools[has_members], assay)
        return positive

    def read(self, pools: Tensor, assay: str = "pool") -> Tensor:
        """Test each pool once, as `test` does, but return the results themselves. Empty pools are skipped.

        Parameters
        ----------
        pools : Tensor
            `(..., pool, member)`, in int64. For individuals, use `people.reshape(-1, 1)`.
        assay : str
            The assay's name, by which `se` and `sp` may differ.

        Returns
        -------
        Tensor
            `(..., pool)`, in float64: 1 or 0, a position in `result_categories`, or a reading. An empty pool
            has NaN. With several infections, a test's result is the highest of theirs.

        Examples
        --------
        Test a pool again if its cycle threshold is late:

        >>> from gtorch_protocols import CycleThreshold
        >>> class RepeatLate(CycleThreshold):
        ...     def schedule(self, lab):
        ...         pools = lab.groups(4)
        ...         cycles = lab.read(pools)
        ...         lab.read(pools[cycles.isfinite() & (cycles > 30)])
        >>> gtorch.simulate(RepeatLate(mean=35, sd=0.1), coef=[50], n=8).n_tests
        4
        """
        self._check_pools(pools)
        has_members = (pools != EMPTY).any(-1)
        results = torch.full_like(has_members, torch.nan, dtype=torch.float64)
        if has_members.any():
            results[has_members] = self._measure(self, pools[has_members], assay).double()
        return results

    def retest(self, people: Tensor, assay: str = "retest") -> Tensor:
        """Test individuals one by one.

        Parameters
        ----------
        people : Tensor
            Individuals' numbers, in any shape. Entries of −1 are skipped.
        assay : str
            The assay's name, by which `se` and `sp` may differ.

        Returns
        -------
        Tensor
            Which read positive, in the shape of `people`.

        Examples
        --------
        >>> import torch
        >>> def perfect_tests(lab, pools, assay):
        ...     return lab.positives(pools) > 0
        >>> lab = gtorch.Lab(torch.tensor([0, 0, 1, 0]), perfect_tests)
        >>> lab.retest(torch.tensor([2, 3]))
        tensor([ True, False])
        """
        return self.test(people.reshape(-1, 1), assay).view(people.shape)

    def positives(self, pools: Tensor) -> Tensor:
        """Count each pool's truly positive members. This is for `Protocol.draw`: a schedule must not call it.

        Parameters
        ----------
        pools : Tensor
            `(..., member)`.

        Returns
        -------
        Tensor
            `(...)`.

        Examples
        --------
        >>> import torch
        >>> lab = gtorch.Lab(torch.tensor([1, 1, 0, 0, 1]), run=None)
        >>> lab.positives(lab.groups(3))
        tensor([2, 1])
        """
        return (self.statuses[pools] * (pools != EMPTY)).sum(-1)

    def _check_pools(self, pools: Tensor) -> None:
        """Refuse anything but rows of distinct individuals' numbers."""
        if not isinstance(pools, Tensor) or pools.dtype != torch.int64:
            kind = pools.dtype if isinstance(pools, Tensor) else type(pools).__name__
            raise GtorchError(
                f"Lab.test takes individuals' numbers as an int64 tensor, as lab.groups gives, not {kind}."
            )
        if pools.ndim < 2:
            raise GtorchError(
                f"Lab.test got a {pools.ndim}-D tensor, and needs a row for each pool: (..., pool, member). To test "
                "these individuals as one pool, use lab.test(people[None]); to test each alone, lab.retest(people)."
            )
        n_individuals = len(self.statuses)
        if ((pools < EMPTY) | (pools >= n_individuals)).any():
            raise GtorchError(f"A pool holds a number that is not one of the individuals 0 to {n_individuals - 1}.")
        ordered = pools.sort(-1).values
        repeated = (ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] != EMPTY)
        if repeated.any():
            raise GtorchError("A pool holds the same individual twice.")
