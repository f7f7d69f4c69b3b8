"""Checks for a protocol's author to run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gtorch.errors import GtorchError, held_warnings, require_count
from gtorch.lab import Lab
from gtorch.latent.accuracy import Accuracy
from gtorch.latent.drawing import seeded_torch
from gtorch.latent.numerics import LOG_ZERO, differentiable, to_array
from gtorch.latent.routes.enumeration import plain_evidence, states
from gtorch.latent.structure import Structure
from gtorch.latent.survey import parts_of
from gtorch.latent.testmodel import CountTable, Sheet, TestModel, plug_in_errors, unvalidated
from gtorch.protocol import Protocol, as_protocol, has_shortcut, log_probability, overrides
from gtorch.study.simulation import run_tests, true_accuracy

__all__ = ["check_protocol"]

PEOPLE = 30_000
RISK = 0.15
DRAWS = 20_000
ALARM = 5.0  # standard errors
MAX_LISTED = 12  # people, or tests, in a block whose every case is summed
MAX_BLOCK = 500
FEW = 8  # blocks of each shape, for the checks that need no more
CPU = torch.device("cpu")


class _TwoStages(Protocol):
    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(4)
        lab.retest(pools[lab.test(pools)])


@dataclass(frozen=True)
class _Blocks:
    """Simulated blocks of one shape: `tests` `(block, test)`, and the true `statuses` `(block, member)`."""

    model: TestModel
    tests: np.ndarray
    membership: Tensor
    statuses: Tensor

    def sheet(self, blocks: slice = slice(None)) -> Sheet:
        return self.model.sheet(self.tests[blocks], self.membership[blocks])

    def flipped(self, blocks: slice = slice(None)) -> Tensor:
        """The truth, and then the truth with each member changed in turn: `(1 + member, block, member)`."""
        flips = torch.eye(self.statuses.shape[1] + 1, dtype=torch.float64)[:, None, 1:]
        return (self.statuses[blocks] - flips).abs()


@differentiable
def check_protocol(
    protocol: Protocol | str,
    *,
    schedule: Protocol | str | None = None,
    se: Accuracy = None,
    sp: Accuracy = None,
    seed: int = 0,
) -> list[str]:
    """Hold a protocol to the contract, and list the checks that it passed. A failure raises `GtorchError`.

    It is tried on its own schedule, on `schedule`, or else on pools of 4 with retests. Se and Sp that are
    given nowhere are 0.9 and 0.95. A check that cannot apply is left off the list.
    """
    model = as_protocol(protocol)
    plan = as_protocol(schedule) if schedule else model if overrides(model, "schedule") else _TwoStages()
    se, sp = (given or rate for given, rate in zip(true_accuracy(model, plan, se, sp), (0.9, 0.95), strict=True))
    rng = np.random.default_rng(require_count("seed", seed, 0))
    with held_warnings(), torch.device("cpu"):
        large = list(_simulated(model, plan, PEOPLE, se, sp, rng))
        # Short runs give partly filled pools, small enough to enumerate whatever the design.
        small = [own for n in (3, 7, 11, 12, 12) for own in _simulated(model, plan, n, se, sp, rng)]
        checks = {
            "shapes are right": lambda: _shapes(large + small),
            "devices are right": lambda: _devices(large[0]),
            "outcome probabilities sum to one": lambda: _sums(large + small, seed),
            "simulation agrees with the likelihood": lambda: _calibration(large),
            "every parameter has a gradient": lambda: _gradients(large),
            "the shortcut equals enumeration": lambda: _shortcut(large + small, rng),
        }
        return [name for name, check in checks.items() if check()]


def _require(holds: object, blocks: _Blocks, advice: str) -> None:
    if not holds:
        raise GtorchError(f"{type(blocks.model.protocol).__name__}{advice}")


def _simulated(
    protocol: Protocol, plan: Protocol, n: int, se: Accuracy, sp: Accuracy, rng: np.random.Generator
) -> Iterator[_Blocks]:
    statuses = rng.random(n) < RISK
    records = run_tests(protocol, plan, statuses, se, sp, int(rng.integers(2**62)))
    if len(np.unique(records.link_person)) < n:
        raise GtorchError(f"{type(plan).__name__}.schedule left some of {n:,} people out of every test.")
    block, model = records.blocks(n), TestModel(protocol, records, se, sp, CPU)
    sizes = np.bincount(block)
    if sizes.max() > MAX_BLOCK:
        raise GtorchError(
            f"Blocks of over {MAX_BLOCK} people are too large to check. Make the protocol with smaller pools."
        )
    structure = Structure(records, block, sizes < 0)
    n_tests = np.bincount(structure.pool_block[structure.pool])
    for part in parts_of(structure, [sizes, n_tests], 2**22 // (sizes * (sizes + n_tests)), sizes > 0):
        tests, membership = part.layout()
        truth = np.zeros(part.n_slots * len(part.blocks))
        truth[part.cell(structure.unit[part.people])] = statuses[part.people]
        yield _Blocks(model, tests, torch.tensor(membership).double(), torch.tensor(truth).view(part.n_slots, -1).T)


def _shapes(groups: list[_Blocks]) -> bool:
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


def _devices(own: _Blocks) -> bool:
    """With the data on torch's `meta` device, a tensor that stayed on the CPU fails as it would on a GPU."""
    meta = torch.device("meta")
    model = TestModel(own.model.protocol, own.model.records, own.model.se, own.model.sp, meta)
    sheet = model.sheet(own.tests[:2], own.membership[:2].to(meta))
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


def _sums(groups: list[_Blocks], seed: int) -> bool:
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
        sheet = replace(own.model.sheet(own.tests[first], own.membership[first]), result=results)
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


def _outcomes(own: _Blocks, seed: int) -> None:
    """Add up `log_prob` across a large sample: it must come to 1, and keep pace with the sample on the way."""
    model = own.model
    _, examples = np.unique(np.c_[model.size, model.records.assay], axis=0, return_index=True)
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


def _calibration(groups: list[_Blocks]) -> bool:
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


def _gradients(groups: list[_Blocks]) -> bool:
    """Autograd's slope must be the likelihood's own, which a detached or converted parameter breaks."""
    own, step = groups[0], 1e-6
    model = own.model

    def total() -> Tensor:
        return sum(item.model.log_likelihood(item.statuses[None], item.sheet()).sum() for item in groups)  # type: ignore[return-value]

    for name in model.shapes:
        parameter, value = model.get_parameter(name), total()
        slope = torch.autograd.grad(value, parameter, materialize_grads=True)[0].sum() if value.requires_grad else 0.0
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


def _shortcut(groups: list[_Blocks], rng: np.random.Generator) -> bool:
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
        exact = plain_evidence(model, sheet, positive, negative)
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
