"""How often a solver reads its convergence flags back from the device."""

import torch


def polling_interval(device: torch.device) -> int:
    """Return how many iterations pass between reads. On a GPU each read waits for all of the work before it."""
    return 1 if device.type == "cpu" else 4
