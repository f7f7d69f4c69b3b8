"""Log-space arithmetic whose first and second derivatives stay finite, and tensors on the right device."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, first_line
from gtorch.likelihood.threads import one_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Stands for log 0. A true -inf gives NaN derivatives; this gives exact zeros.
LOG_ZERO = -1e30
# The smallest risk that is told apart from none: its reciprocal can still be squared.
LEAST_RISK = 1e-100


def log_complement(log_p: Tensor) -> Tensor:
    """log(1 − p) from log p."""
    return (-torch.expm1(log_p.clamp(max=-LEAST_RISK))).log()


def log_add(first: Tensor, second: Tensor) -> Tensor:
    """`torch.logaddexp`, whose own second derivative overflows when the arguments are far apart."""
    top = torch.maximum(first, second).detach()
    return top + ((first - top).exp() + (second - top).exp()).log()


def log_of_small(value: Tensor) -> Tensor:
    """log of a positive number that may be too small to square, as log's second derivative would."""
    scale = value.detach().clamp(min=1e-300)
    return (value / scale).log() + scale.log()


def backward(output: Tensor, wrt: list[Tensor], direction: Tensor | None = None, again: bool = False) -> list[Tensor]:
    """`directionᵀ ∂output/∂wrt`, with zeros where there is no dependence. `again` allows another derivative."""
    if not output.requires_grad:
        return [torch.zeros_like(item) for item in wrt]
    # Given a direction of its own, autograd checks its shape symbolically, which is slow and imports SymPy.
    total = (output if direction is None else output * direction).sum()
    return list(torch.autograd.grad(total, wrt, retain_graph=True, create_graph=again, materialize_grads=True))


def to_tensor(values: Any, device: torch.device) -> Tensor:
    array = np.asarray(values)
    return torch.from_numpy(array if array.flags.writeable and array.flags.c_contiguous else array.copy()).to(device)


def to_array(values: Tensor) -> Floats:
    return values.detach().cpu().numpy()


def resolve_device(name: str | torch.device) -> torch.device:
    """The device, once it has shown that it is there and can hold float64."""
    try:
        device = torch.device(name)
        float(torch.zeros(1, dtype=torch.float64, device=device).sum())
    except Exception as error:
        raise GtorchError(
            f"The device {str(name)!r} is not available for float64 work ({first_line(error)}). Use 'cpu'."
        ) from error
    return device


def differentiable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with autograd on, even if the caller is inside `torch.no_grad` or `torch.inference_mode`.

    Operations run on one thread meanwhile: see `cores`.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with torch.inference_mode(False), torch.enable_grad(), one_thread():
            return function(*arguments, **options)

    return wrapped
