"""Checks that a protocol's likelihood works with torch: its shapes, devices, gradients and closed form.

Each check raises `GtorchError` if it fails, and otherwise returns whether it could be applied.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import AssayModel, CountTable, plug_in_errors, unvalidated
from gtorch.likelihood.blocks.enumeration import enumerated_log_marginal
from gtorch.likelihood.blocks.planner import undefined_slope_error
from gtorch.protocol import has_shortcut, overrides
from gtorch.testing.samples import MAX_ENUMERATED, N_EXAMPLES, SimulatedBlocks

# A block's log-likelihood in two batches may differ by rounding, and by no more than this.
BATCHING_TOLERANCE = 1e-10

# The step of a central difference, which trades truncation against rounding, and the relative error allowed for both.
DIFFERENCE_STEP = 1e-6
GRADIENT_TOLERANCE = 1e-4

# A closed form is tried on this many blocks of each shape, around two logits: an ordinary risk, and a tiny one, where
# cancellation would show.
N_SHORTCUT_BLOCKS = 32
SHORTCUT_LOGITS = (-1.0, -12.0)

# How far a closed form and its derivatives may be from the enumeration's, relatively and absolutely.
SHORTCUT_RTOL = 1e-7
SHORTCUT_ATOL = 1e-8


def check_shapes(batches: list[SimulatedBlocks]) -> bool:
    """Check that the log-likelihood has the right shape, is a number, and is the same alone as in a batch."""
    examples = slice(N_EXAMPLES)
    first_block = slice(1)
    for blocks in batches:
        model = blocks.model
        if not overrides(model.protocol, "log_likelihood"):
            CountTable(model, blocks.tests[examples].ravel()).check_results()
        in_batch = model.log_likelihood(blocks.single_flips(examples), blocks.test_tensors(examples))
        if not (in_batch < torch.inf).all():
            raise blocks.failure(" gives a likelihood of NaN or infinity. Look for 0/0 and log 0.")
        alone = model.log_likelihood(blocks.single_flips(first_block)[-1:], blocks.test_tensors(first_block))
        if not torch.allclose(alone, in_batch[-1:, first_block], rtol=BATCHING_TOLERANCE, atol=BATCHING_TOLERANCE):
            raise blocks.failure(
                " gives a block a likelihood that changes from call to call, or with the other blocks and statuses "
                "passed beside it. Use nothing random, and reduce over tests and members only."
            )
    return True


def check_devices(blocks: SimulatedBlocks) -> bool:
    """Check that no tensor stays on the CPU. With the data on torch's `meta` device, one fails as it would on a GPU."""
    meta = torch.device("meta")
    on_cpu = blocks.model
    model = AssayModel(on_cpu.protocol, on_cpu.records, on_cpu.se, on_cpu.sp, meta, on_cpu.protocol_columns)
    examples = slice(2)
    tensors = model.test_tensors(blocks.tests[examples], blocks.membership[examples].to(meta), blocks.members[examples])
    try:
        with unvalidated():
            model.log_likelihood(blocks.single_flips(examples).to(meta), tensors)
            if has_shortcut(model.protocol):
                log_risks = blocks.statuses[examples].to(meta)  # only their shape matters
                with plug_in_errors(model.protocol, "log_evidence"):
                    model.protocol.log_evidence(log_risks, log_risks, model.tests(tensors))
    except GtorchError as error:
        if "device" in str(error) and "cpu" in str(error).lower():
            raise blocks.failure(
                " uses a tensor that would stay on the CPU when the data are on a GPU. Keep constants with "
                "`register_buffer`, and make new tensors with `device=positives.device` or `torch.ones_like`."
            ) from error
        return False  # it reads a tensor's values, which `meta` does not have
    return True


def check_gradients(batches: list[SimulatedBlocks]) -> bool:
    """Check autograd's slope in each parameter against a central difference. A detached parameter fails."""
    model = batches[0].model
    for name in model.shapes:
        parameter = model.get_parameter(name)
        label = repr(name.removeprefix("protocol."))
        slope = _autograd_slope(batches, parameter)
        if not np.isfinite(slope):
            raise undefined_slope_error(model.protocol, label)
        difference = _central_difference(batches, parameter)
        agrees = abs(slope - difference) <= GRADIENT_TOLERANCE * (1 + abs(difference))
        if difference == 0 or not agrees:
            raise batches[0].failure(
                f": autograd finds the slope {slope:.4g} in {label}, where the likelihood's is {difference:.4g}. "
                "Use the parameter as a tensor inside `outcome`: no float(), .item() or .detach()."
            )
    return bool(model.shapes)


def _loglik_given_statuses(batches: list[SimulatedBlocks]) -> Tensor:
    """Return log P(results | true statuses), over all blocks."""
    total = torch.zeros((), dtype=torch.float64)
    for blocks in batches:
        total = total + blocks.model.log_likelihood(blocks.statuses[None], blocks.test_tensors()).sum()
    return total


def _autograd_slope(batches: list[SimulatedBlocks], parameter: Tensor) -> float:
    """Return the log-likelihood's slope as all of a parameter's entries move together."""
    loglik = _loglik_given_statuses(batches)
    if not loglik.requires_grad:
        return 0.0
    (gradient,) = torch.autograd.grad(loglik, parameter, materialize_grads=True)
    return float(gradient.sum())


def _central_difference(batches: list[SimulatedBlocks], parameter: Tensor) -> float:
    """Return the same slope numerically, and put the parameter back."""
    with torch.no_grad():
        parameter.add_(DIFFERENCE_STEP)
        above = _loglik_given_statuses(batches)
        parameter.sub_(2 * DIFFERENCE_STEP)
        below = _loglik_given_statuses(batches)
        parameter.add_(DIFFERENCE_STEP)
    return float(above - below) / (2 * DIFFERENCE_STEP)


def check_shortcut(batches: list[SimulatedBlocks], rng: np.random.Generator) -> bool:
    """Check a closed-form marginal likelihood, `log_evidence`, against enumeration, with two derivatives."""
    applied = [
        _check_shortcut_on(blocks, rng)
        for blocks in batches
        if has_shortcut(blocks.model.protocol) and blocks.n_members <= MAX_ENUMERATED
    ]
    return any(applied)


def _check_shortcut_on(blocks: SimulatedBlocks, rng: np.random.Generator) -> bool:
    """Check one batch, and return whether the closed form covers it."""
    model = blocks.model
    tensors = blocks.test_tensors(slice(N_SHORTCUT_BLOCKS))
    shape = (len(SHORTCUT_LOGITS), len(tensors.size), blocks.n_members)
    eta = torch.tensor(rng.normal(np.reshape(SHORTCUT_LOGITS, (-1, 1, 1)), 1, shape), requires_grad=True)
    log_positive = logsigmoid(eta)
    log_negative = logsigmoid(-eta)
    with plug_in_errors(model.protocol, "log_evidence"):
        closed_form = model.protocol.log_evidence(log_positive, log_negative, model.tests(tensors))
    if closed_form is None:
        return False
    if closed_form.shape != eta.shape[:-1]:
        raise blocks.failure(".log_evidence must return the shape (..., block).")

    parameters: list[Tensor] = [model.get_parameter(name) for name in model.shapes]
    claimed = closed_form.flatten()
    exact = enumerated_log_marginal(model, tensors, log_positive, log_negative).flatten()
    for quantity in ("value", "gradient", "Hessian"):
        if not torch.allclose(claimed.double(), exact, rtol=SHORTCUT_RTOL, atol=SHORTCUT_ATOL):
            raise blocks.failure(
                f".log_evidence does not equal enumeration: its {quantity} is off on blocks of {blocks.n_members} "
                f"individuals and {blocks.n_tests} tests. Correct it, or return None for the blocks that it does not "
                "cover."
            )
        # One random combination of the entries stands for them all, so each order needs one backward pass.
        weights = torch.tensor(rng.uniform(0.5, 1.5, len(claimed)))
        claimed = _weighted_gradient(claimed, weights, eta, parameters)
        exact = _weighted_gradient(exact, weights, eta, parameters)
    return True


def _weighted_gradient(values: Tensor, weights: Tensor, eta: Tensor, parameters: list[Tensor]) -> Tensor:
    """Return the gradient of `values · weights` in `eta` and the parameters, as a vector that is differentiable."""
    # The zero term keeps the sum in the graph, even if a protocol has detached its values.
    weighted_sum = values.double() @ weights + 0 * eta.square().sum()
    gradients = torch.autograd.grad(weighted_sum, [eta, *parameters], create_graph=True, materialize_grads=True)
    return torch.cat([gradient.flatten() for gradient in gradients])
