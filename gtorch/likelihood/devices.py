"""Moving planned batches to another device, without planning them again."""

import copy
from typing import Any

import torch
from torch import Tensor


def moved(item: Any, device: torch.device) -> Any:
    """A copy whose tensors are on the device. Modules are shared: they move themselves."""
    if isinstance(item, Tensor):
        return item.to(device)
    if isinstance(item, list | tuple):
        return type(item)(moved(own, device) for own in item)
    if isinstance(item, torch.nn.Module) or not type(item).__module__.startswith(__package__):
        return item
    other = copy.copy(item)
    vars(other).update({name: moved(own, device) for name, own in vars(item).items()})
    return other
