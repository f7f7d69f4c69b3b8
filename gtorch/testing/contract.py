"""Holding a protocol's likelihood to the contract. Each check says whether it could be applied."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gtorch.errors import GtorchError
from gtorch.likelihood.blocks.enumeration import enumerated_log_marginal, states
from gtorch.likelihood.blocks.planner import undefined_slope
from gtorch.likelihood.numerics import LOG_ZERO, to_array
from gtorch.likelihood.resimulation import seeded_torch
from gtorch.likelihood.test_model import CountTable, TestModel, plug_in_errors, unvalidated
from gtorch.protocol import has_shortcut, log_probability, overrides
from gtorch.testing.samples import CPU, RISK, Blocks

DRAWS = 20_000
ALARM = 5.0  # standard errors
MAX_LISTED = 12  # people, or tests, in a block whose every case is summed
FEW = 8  # blocks of each shape, for the checks that need no more


def _require(holds: object, blocks: Blocks, advice: str) -> None:
    if not holds:
        raise GtorchError(f"{type(blocks.model.protocol).__name__}{advice}")


def shapes(groups: list[Blocks]) -> bool:
    for own in groups:
        model, few, one = own.model, slice(FEW), slice(1)
        if not overrides(model.protocol, "log_likelihood"):
            CountTable(model, own.tests[few].ravel()).check_results()
        together = model.log_likelihood(own.flipped(few), own.sheet(few))
        _require((together < torch.inf).all(), own, " gives a likelihood of NaN or infinity. Look for 0/0 and log 0.")
        alone = model.log_likelihood(own.flipped(one)[-1:], own.sheet(one))
        _require(
            torch.allclose(alone, together[-1:, :1], rtol=1e-10, atol=1e-10),
            own,
            " gives a block a likelihood that changes from call to call, or with the other blocks and statuses "
            "passed beside it. Use nothing random, and reduce over tests and members only.",
        )
    return True


def devices(own: Blocks) -> bool:
    """With the data on torch's `meta` device, a tensor that stayed on the CPU fails as it would on a GPU."""
    meta = torch.device("meta")
    model = TestModel(own.model.protocol, own.model.records, own.model.se, own.model.sp, meta, own.model.traits)
    sheet = model.sheet(own.tests[:2], own.membership[:2].to(meta), own.people[:2])
    try:
        with unvalidated():
            model.log_likelihood(own.flipped(slice(2)).to(meta), sheet)
            if has_shortcut(model.protocol):
                risks = own.statuses[:2].to(meta)
                with plug_in_errors(model.protocol, "log_evidence"):
                    model.protocol.log_evidence(risks, risks, model.tests(sheet))
    except GtorchError as error:
        _require(
            "device" not in str(error) or "cpu" not in str(error).lower(),
            own,
            " uses a tensor that would stay on the CPU when the data are on a GPU. Keep constants with "
            "`register_buffer`, and make new tensors with `device=positives.device` or `torch.ones_like`.",
        )
        return False  # it reads a tensor's values, which `meta` does not have
    return True


def sums(groups: list[Blocks], seed: int) -> bool:
    model = groups[0].model
    if not overrides(model.protocol, "log_likelihood"):
        _outcomes(groups[0], seed)
        return True
    listed = [own for own in groups if own.tests.shape[1] <= MAX_LISTED]
    if not np.isin(model.records.result, (0, 1)).all():
        return False
    for own in listed:
        results = states(own.tests.shape[1], CPU)
        first = np.zeros(len(results), np.int64)
        sheet = replace(own.sheet(first), result=results)
        statuses = own.flipped(slice(1))[: MAX_LISTED + 1].expand(-1, len(results), -1)
        total = own.model.log_likelihood(statuses, sheet).detach().exp().sum(-1)
        worst = float(total[(total - 1).abs().argmax()])
        _require(
            abs(worst - 1) < 1e-5,
            own,
            f".log_likelihood is not a log probability: over all results of {own.tests.shape[1]} tests it sums to "
            f"{worst:.6g}, not 1. Give negative results their share, and count each test once.",
        )
    return bool(listed)


def _outcomes(own: Blocks, seed: int) -> None:
    """Add up `log_prob` across a large sample: it must come to 1, and keep pace with the sample on the way."""
    model = own.model
    _, examples = np.unique(np.c_[model.size, model.records.assay, model.means.T.round(1)], axis=0, return_index=True)
    table = CountTable(model, examples[:: 1 + len(examples) // FEW], most=FEW)
    with seeded_torch(seed), unvalidated(), plug_in_errors(model.protocol, "outcome"):
        draws = table.outcome().sample((DRAWS,)).double().sort(0).values
        between = torch.cat([draws[:1], (draws[1:] + draws[:-1]) / 2])
        at, midway = (to_array(log_probability(table.outcome(), values).exp()) for values in (draws, between))
    for entry, values in enumerate(to_array(draws).T):
        distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
        atom = (counts > 1) | (distinct == np.round(distinct))
        gaps = np.diff(np.where(atom, np.nan, distinct), prepend=np.nan)
        total = np.cumsum(np.where(atom, at[first, entry], np.nan_to_num(gaps * midway[first, entry])))
        case = f"for {table.count[entry]} positives among {model.size[table.owner[entry]]}"
        _require(
            abs(total[-1] - 1) < 0.01,
            own,
            f".outcome has probabilities that sum to {total[-1]:.3g}, not 1, over the results that it draws {case}. "
            "Make `log_prob` a normalised log density, with a censored reading's whole tail as its probability.",
        )
        _require(
            np.abs(total - np.cumsum(counts) / DRAWS).max() < ALARM / 2 / np.sqrt(DRAWS),
            own,
            f".outcome draws results that disagree with its own `log_prob` {case}. Make `sample` match it.",
        )


def calibration(groups: list[Blocks]) -> bool:
    """Of the people to whom the likelihood gives a chance p, given everything else, a share p must be positive."""
    edges = torch.tensor([0.003, 0.03, 0.1, 0.14, 0.16, 0.4, 0.7, 0.9, 0.99], dtype=torch.float64)
    seen, expected, variance, spread = torch.zeros(4, len(edges) + 1, dtype=torch.float64)
    advice = (
        "'s simulation disagrees with its likelihood: {}. `draw` must sample what `outcome` or `log_likelihood` "
        "describes, and `schedule` must not look at `lab.statuses`."
    )
    for own in groups:
        values = own.model.log_likelihood(own.flipped(), own.sheet()).detach()
        _require((values[0] > LOG_ZERO / 2).all(), own, advice.format("it drew results that have no probability"))
        chance = ((values[1:] - values[0]).T * (1 - 2 * own.statuses) + np.log(RISK / (1 - RISK))).sigmoid()
        bins = torch.nn.functional.one_hot(torch.bucketize(chance.contiguous(), edges), len(seen))
        ones, mean, noise = ((bins * part[..., None]).sum(1) for part in (own.statuses, chance, chance * (1 - chance)))
        seen, expected, variance = seen + ones.sum(0), expected + mean.sum(0), variance + noise.sum(0)
        spread = spread + (ones - mean).square().sum(0)
    excess = (seen - expected).abs() / (torch.maximum(variance, spread) + 1).sqrt()
    worst = int(excess.argmax())
    found = f"where it expects {expected[worst]:.0f} positive people, there are {seen[worst]:.0f}"
    _require(excess[worst] < ALARM, groups[0], advice.format(found))
    return True


def gradients(groups: list[Blocks]) -> bool:
    """Autograd's slope must be the likelihood's own, which a detached or converted parameter breaks."""
    own, step = groups[0], 1e-6
    model = own.model

    def total() -> Tensor:
        return sum(item.model.log_likelihood(item.statuses[None], item.sheet()).sum() for item in groups)  # type: ignore[return-value]

    for name in model.shapes:
        parameter, value = model.get_parameter(name), total()
        slope = torch.autograd.grad(value, parameter, materialize_grads=True)[0].sum() if value.requires_grad else 0.0
        if not np.isfinite(float(slope)):
            raise undefined_slope(model.protocol, repr(name.removeprefix("protocol.")))
        with torch.no_grad():
            parameter.add_(step)
            above = total()
            parameter.sub_(2 * step)
            difference = float(above - total()) / (2 * step)
            parameter.add_(step)
        _require(
            difference != 0 and abs(float(slope) - difference) <= 1e-4 * (1 + abs(difference)),
            own,
            f": autograd finds the slope {slope:.4g} in {name.removeprefix('protocol.')!r}, where the likelihood's "
            f"is {difference:.4g}. Use the parameter as a tensor inside `outcome`: no float(), .item() or .detach().",
        )
    return bool(model.shapes)


def shortcut(groups: list[Blocks], rng: np.random.Generator) -> bool:
    checked = False
    for own in groups:
        model, size = own.model, own.statuses.shape[1]
        if not has_shortcut(model.protocol) or size > MAX_LISTED:
            continue
        sheet = own.sheet(slice(4 * FEW))
        eta = torch.tensor(rng.normal([[[-1.0]], [[-12.0]]], 1, (2, len(sheet.size), size)), requires_grad=True)
        positive, negative = torch.nn.functional.logsigmoid(eta), torch.nn.functional.logsigmoid(-eta)
        with plug_in_errors(model.protocol, "log_evidence"):
            found = model.protocol.log_evidence(positive, negative, model.tests(sheet))
        if found is None:
            continue
        _require(found.shape == eta.shape[:-1], own, ".log_evidence must return the shape (..., block).")
        exact = enumerated_log_marginal(model, sheet, positive, negative)
        inputs, pair = [eta, *map(model.get_parameter, model.shapes)], [found.flatten(), exact.flatten()]
        for what in ("value", "gradient", "Hessian"):
            _require(
                torch.allclose(pair[0].double(), pair[1], rtol=1e-7, atol=1e-8),
                own,
                f".log_evidence does not equal enumeration: its {what} is off on blocks of {size} people and "
                f"{own.tests.shape[1]} tests. Correct it, or return None for the blocks that it does not cover.",
            )
            direction = torch.tensor(rng.uniform(0.5, 1.5, len(pair[0])))
            slopes = (
                torch.autograd.grad(
                    side.double() @ direction + 0 * eta.square().sum(),
                    inputs,
                    create_graph=True,
                    materialize_grads=True,
                )
                for side in pair
            )
            pair = [torch.cat([slope.flatten() for slope in side]) for side in slopes]
        checked = True
    return checked
