"""A fixed 0/1 matrix with few ones, as a product that autograd can differentiate to any order."""

import warnings
from typing import Any

import torch
from torch import Tensor


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        context.others = (transposed, matrix)
        return matrix @ values.contiguous()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> Any:
        return _Product.apply(slope, *context.others), None, None


class Indicators:
    """A matrix for each block, from `(block, row, column)`."""

    def __init__(self, ones: Tensor) -> None:
        (n_blocks, n_rows, n_columns), (block, row, column) = ones.shape, ones.nonzero().T
        places = torch.stack([block * n_rows + row, block * n_columns + column])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch calls its sparse layouts a beta
            shape, values = (n_blocks * n_rows, n_blocks * n_columns), torch.ones_like(row, dtype=torch.float64)
            matrix = torch.sparse_coo_tensor(places, values, shape, device=ones.device, check_invariants=False)
            self.matrices = (matrix.to_sparse_csr(), matrix.t().to_sparse_csr())

    def times(self, values: Tensor) -> Tensor:
        """`(block, column, any)` to `(block, row, any)`."""
        return _Product.apply(values.flatten(0, 1), *self.matrices).view(len(values), -1, values.shape[-1])
