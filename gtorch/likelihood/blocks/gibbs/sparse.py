"""Products with a fixed, sparse 0/1 matrix, which autograd can differentiate to any order."""

import warnings
from typing import Any

import torch
from torch import Tensor


class _SparseProduct(torch.autograd.Function):
    """`matrix @ values`. Its backward pass is the same function with the transpose, so it can be differentiated too."""

    @staticmethod
    def forward(context: Any, values: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        context.matrix = matrix
        context.transpose = transpose
        return matrix @ values.contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return _SparseProduct.apply(gradient, context.transpose, context.matrix), None, None


class SparseIndicators:
    """A 0/1 matrix for each block, from the booleans `(block, row, column)`, kept as one block-diagonal matrix."""

    def __init__(self, indicators: Tensor) -> None:
        self.indicators = indicators
        n_blocks, n_rows, n_columns = indicators.shape
        block, row, column = indicators.nonzero().T
        coordinates = torch.stack([block * n_rows + row, block * n_columns + column])
        ones = torch.ones_like(row, dtype=torch.float64)
        shape = (n_blocks * n_rows, n_blocks * n_columns)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch warns that its sparse layouts are in beta
            matrix = torch.sparse_coo_tensor(coordinates, ones, shape, device=ones.device, check_invariants=False)
            self.matrix = matrix.to_sparse_csr()
            self.transpose = matrix.t().to_sparse_csr()

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        """Rebuild from the booleans when pickled or copied, since torch cannot deep-copy a CSR tensor."""
        return SparseIndicators, (self.indicators,)

    def times(self, values: Tensor) -> Tensor:
        """Multiply block by block: `(block, column, k)` to `(block, row, k)`."""
        product = _SparseProduct.apply(values.flatten(0, 1), self.matrix, self.transpose)
        return product.view(len(values), -1, values.shape[-1])
