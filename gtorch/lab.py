"""The simulated laboratory in which a protocol's schedule runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gtorch.errors import GtorchError

EMPTY = -1


class Lab:
    """Holds people's specimens, and runs the tests that a schedule asks for.

    A set of pools is an integer tensor `(..., member)` of people, with `-1` for an empty place.
    `statuses` (the truth, by person) and `memory` (a dict for anything that tests share) are there for
    `Protocol.draw`. A schedule must not look at them.
    """

    def __init__(
        self,
        statuses: Tensor,
        run: Callable[["Lab", Tensor, str], Tensor],
        read: Callable[[str, object], Any] | None = None,
    ) -> None:
        self.statuses = statuses
        self.memory: dict[str, Any] = {}
        self._run, self._read = run, read

    def column(self, name: str, level: object = None) -> Tensor:
        """One of the people's columns, by person. For a column of labels, 1 for those with this `level` and else 0."""
        if self._read is None:
            raise GtorchError(f"This lab has no table of people, so no column {name!r}.")
        return torch.as_tensor(self._read(name, level), dtype=torch.float64, device=self.statuses.device).clone()

    def groups(self, size: int) -> Tensor:
        """Everyone, in order, in rows of `size`. The last row may be partly empty."""
        people = torch.arange(len(self.statuses), device=self.statuses.device)
        return torch.nn.functional.pad(people, (0, -len(people) % size), value=EMPTY).view(-1, size)

    def test(self, pools: Tensor, assay: str = "pool") -> Tensor:
        """Test each pool, and say which read positive: `(..., member)` to `(...)`. Empty pools are skipped."""
        if not isinstance(pools, Tensor) or pools.dtype != torch.int64:
            kind = pools.dtype if isinstance(pools, Tensor) else type(pools).__name__
            raise GtorchError(f"Lab.test takes people's numbers as an int64 tensor, as lab.groups gives, not {kind}.")
        if pools.ndim < 2:
            raise GtorchError(
                f"Lab.test got a {pools.ndim}-D tensor, and needs a row for each pool: (..., pool, member). To test "
                "these people as one pool, use lab.test(people[None]); to test each alone, lab.retest(people)."
            )
        ordered = pools.sort(-1).values
        if ((pools < EMPTY) | (pools >= len(self.statuses))).any():
            raise GtorchError(f"A pool holds someone who is not one of the people 0 to {len(self.statuses) - 1}.")
        if ((ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] != EMPTY)).any():
            raise GtorchError("A pool holds the same person twice.")
        filled = (pools != EMPTY).any(-1)
        positive = torch.zeros_like(filled)
        if filled.any():
            positive[filled] = self._run(self, pools[filled], assay)
        return positive

    def retest(self, people: Tensor, assay: str = "retest") -> Tensor:
        """Test these people one by one. The answer has the shape of `people`."""
        return self.test(people.reshape(-1, 1), assay).view(people.shape)

    def positives(self, pools: Tensor) -> Tensor:
        """How many of each pool's members are truly positive."""
        return (self.statuses[pools] * (pools != EMPTY)).sum(-1)
