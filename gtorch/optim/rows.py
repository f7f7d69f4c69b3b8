"""A base for dataclasses of tensors that have one row for each problem in a batch."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """Tensors that share their first dimension, and are indexed, joined and copied together."""

    def tensors(self) -> list[Tensor]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return next(iter(vars(self).values())).shape[0]

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(tensor[rows] for tensor in self.tensors()))

    def take(self, rows: Tensor) -> Self:
        """Return these rows. Indexing by an integer tensor does the same, but is several times slower."""
        return type(self)(*(tensor.index_select(0, rows) for tensor in self.tensors()))

    def repeated(self, n_rows: int) -> Self:
        """Return the first row, so many times."""
        return self.take(torch.zeros(n_rows, dtype=torch.int64, device=self.tensors()[0].device))

    def copy(self) -> Self:
        return type(self)(*(tensor.clone() for tensor in self.tensors()))

    def put(self, rows: Any, replacement: Self) -> None:
        """Write over these rows."""
        for tensor, new_values in zip(self.tensors(), replacement.tensors(), strict=True):
            tensor[rows] = new_values

    def where(self, keep: Tensor, other: Self) -> Self:
        """Return these rows where `keep` is true, and the other's elsewhere."""
        chosen = []
        for tensor, alternative in zip(self.tensors(), other.tensors(), strict=True):
            condition = keep.view(-1, *[1] * (tensor.ndim - 1))
            chosen.append(torch.where(condition, tensor, alternative))
        return type(self)(*chosen)

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        by_field = zip(*(part.tensors() for part in parts), strict=True)
        return cls(*(torch.cat(tensors) for tensors in by_field))
