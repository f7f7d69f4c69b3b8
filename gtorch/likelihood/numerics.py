"""Log-space arithmetic whose first and second derivatives stay finite, and tensors on the right device."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, device_memory_errors, first_line, is_out_of_device_memory
from gtorch.likelihood.threads import one_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Stands for log 0. A true -inf gives NaN derivatives; this gives exact zeros.
LOG_ZERO = -1e30
# The smallest risk that is told apart from none: its reciprocal can still be squared.
LEAST_RISK = 1e-100


def log_complement(log_p: Tensor) -> Tensor:
    """Return log(1 − p), from log p."""
    return (-torch.expm1(log_p.clamp(max=-LEAST_RISK))).log()


def log_add(first: Tensor, second: Tensor) -> Tensor:
    """Return log(e^first + e^second). `torch.logaddexp`'s second derivative overflows when they are far apart."""
    larger = torch.maximum(first, second).detach()
    return larger + ((first - larger).exp() + (second - larger).exp()).log()


def log_of_small(value: Tensor) -> Tensor:
    """Return the log of a positive number that may be too small to square, as log's second derivative would."""
    scale = value.detach().clamp(min=1e-300)
    return (value / scale).log() + scale.log()


def backward(
    output: Tensor, inputs: list[Tensor], direction: Tensor | None = None, again: bool = False
) -> list[Tensor]:
    """Return the gradient of Σ direction · output in each input, by autograd. It is 0 where there is no dependence.

    With `again`, the gradients can themselves be differentiated.
    """
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    # Given `grad_outputs`, autograd checks its shape symbolically, which is slow and imports SymPy.
    total = (output if direction is None else output * direction).sum()
    return list(torch.autograd.grad(total, inputs, retain_graph=True, create_graph=again, materialize_grads=True))


def to_tensor(values: Any, device: torch.device) -> Tensor:
    """Return an array as a tensor on the device. On the CPU it shares the array's memory where it can."""
    array = np.asarray(values)
    if not (array.flags.writeable and array.flags.c_contiguous):
        array = array.copy()
    return torch.from_numpy(array).to(device)


def to_array(values: Tensor) -> Floats:
    return values.detach().cpu().numpy()


def resolve_device(name: str | torch.device) -> torch.device:
    """Return the device, once it has shown that it is there and can hold float64."""
    try:
        device = torch.device(name)
        float(torch.zeros(1, dtype=torch.float64, device=device).sum())
    except Exception as error:
        if is_out_of_device_memory(error):
            raise
        raise GtorchError(
            f"The device {str(name)!r} is not available for float64 work ({first_line(error)}). Use 'cpu'."
        ) from error
    return device


def differentiable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point to run with autograd on, even inside `torch.no_grad` or `torch.inference_mode`.

    Its operations run on one thread: see `threads.py`. Running out of device memory gives a `GtorchError`.
    """

    @functools.wraps(function)
    def with_autograd(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with torch.inference_mode(False), torch.enable_grad(), one_thread(), device_memory_errors():
            return function(*arguments, **options)

    return with_autograd
