"""Moving planned batches of blocks to another device, without planning them again."""

import copy
from typing import Any

import torch
from torch import Tensor


def copy_to_device(value: Any, device: torch.device) -> Any:
    """Return a copy of `value` whose tensors are on `device`.

    It looks inside lists, tuples, dicts and the objects of this subpackage. Anything else is shared with the original.
    So are torch modules, which move themselves.
    """
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, dict):
        return {key: copy_to_device(entry, device) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        entries = [copy_to_device(entry, device) for entry in value]
        is_named_tuple = hasattr(value, "_fields")
        return type(value)(*entries) if is_named_tuple else type(value)(entries)
    if isinstance(value, torch.nn.Module) or not type(value).__module__.startswith(__package__):
        return value
    duplicate = copy.copy(value)
    vars(duplicate).update(copy_to_device(vars(value), device))  # through `vars`, since a dataclass may be frozen
    return duplicate
