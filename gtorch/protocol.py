"""The plug-in contract, and the registry through which protocols are found."""

import inspect
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from gtorch.data.protocol_columns import Declared, Key, place_of
from gtorch.errors import GtorchError, unknown, warn
from gtorch.lab import Lab

ENTRY_POINT_GROUP = "gtorch.protocols"
DEFAULT_PROTOCOL = "standard"


@dataclass(frozen=True)
class Tests:
    """What is known about some tests. Each tensor has one entry per test; all but `assay` are float64.

    `size` counts a test's members. `result` is 1 or 0, or a reading (infinity if nothing was detected).
    `assay` indexes `assay_names`.
    """

    __test__ = False  # not a class for pytest to collect

    size: Tensor
    result: Tensor
    assay: Tensor
    assay_names: tuple[str, ...]
    _sensitivity: Tensor | None = None
    _specificity: Tensor | None = None
    _membership: Tensor | None = None
    _read: set[str] = field(default_factory=set)  # which of "se" and "sp" the protocol has asked for
    _keys: tuple[Key, ...] = ()
    _means: Tensor | None = None  # by key, and then as the others
    _members: Tensor | None = None  # (key, block, member)

    @property
    def sensitivity(self) -> Tensor:
        """Each test's Se, as given or as now estimated."""
        self._read.add("se")
        return _given(self._sensitivity, "sensitivity", "se")

    @property
    def specificity(self) -> Tensor:
        """Each test's Sp, as given or as now estimated."""
        self._read.add("sp")
        return _given(self._specificity, "specificity", "sp")

    @property
    def membership(self) -> Tensor:
        """`(block, test, member)`: 1 where a member is in a test. Not available in `outcome`."""
        if self._membership is None:
            raise GtorchError(
                "`outcome` sees each test alone, so it has no `tests.membership`. To use the whole block, "
                "override `log_likelihood`."
            )
        return self._membership

    def mean(self, name: str, level: object = None) -> Tensor:
        """Each test's members' mean of one of the protocol's `columns`. For labels, the share who have this `level`."""
        place = place_of(self._keys, name, level)
        assert self._means is not None
        return self._means[place]

    def column(self, name: str, level: object = None) -> Tensor:
        """`(block, member)`: each member's own value, as in `mean`. Not available in `outcome`."""
        place = place_of(self._keys, name, level)
        if self._members is None:
            raise GtorchError(
                f"`outcome` sees each test alone, so it has no `tests.column`. Use tests.mean({name!r}) there, or "
                f"override `log_likelihood`. In `draw`, use lab.column({name!r})."
            )
        return self._members[place]

    def is_assay(self, name: str) -> Tensor:
        """Which tests used this assay."""
        return self.assay == (self.assay_names.index(name) if name in self.assay_names else -1)


def _given(values: Tensor | None, name: str, short: str) -> Tensor:
    if values is None:
        raise GtorchError(
            f"The tests' {name} was not given, and it has no default. Pass {short}= (--{short}), or put a "
            f"column {short!r} in the table of tests."
        )
    return values


class Protocol(torch.nn.Module):
    """A model of testing: what a test reads given the statuses, and who is tested next.

    To fit, override `outcome`, or `log_likelihood` if results depend on each other. To simulate, also
    override `schedule`. Any `nn.Parameter` is estimated with the regression. `se` and `sp` take the same
    values as in `gtorch.fit`, and reach the methods as `tests.sensitivity` and `tests.specificity`.

    `columns` lists the people's columns that the model of a test reads, with `tests.mean` or `tests.column`. As a
    mapping, it gives each column's possible labels too. `probabilities` names those of the `estimates` that lie
    between 0 and 1, so that their intervals do as well.
    """

    columns: Any = ()
    probabilities: tuple[str, ...] = ()

    def __init__(self, *, se: Any = None, sp: Any = None) -> None:
        super().__init__()
        self.se = se
        self.sp = sp

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        """The distribution of each test's result, given how many of its members are positive.

        `positives` broadcasts with the tensors in `tests`. Work element by element: the shapes vary.
        """
        name = type(self).__name__
        has = f"{name} has a schedule, but no model of what a test reads. It" if overrides(self, "schedule") else name
        raise GtorchError(
            f"{has} must override `outcome` or `log_likelihood`. For the usual Se and Sp, subclass "
            "gtorch_protocols.Standard in place of gtorch.Protocol."
        )

    def log_likelihood(self, statuses: Tensor, tests: Tests) -> Tensor:
        """log P(a block's results | its statuses): `(state, block, member)` to `(state, block)`.

        The tensors in `tests` are `(block, test)`.
        """
        positives = torch.einsum("sbm,btm->sbt", statuses, tests.membership)
        return log_probability(self.outcome(positives, tests), tests.result).sum(-1)

    def log_evidence(self, log_positive: Tensor, log_negative: Tensor, tests: Tests) -> Tensor | None:
        """An optional shortcut for log P(a block's results): `(..., block, member)` to `(..., block)`.

        The arguments are each member's log risk and log(1 − risk). Return None for blocks of a shape that
        it does not cover. It must equal enumeration. It is **never inherited**, since a subclass may have
        changed the likelihood; to keep it, write `log_evidence = Parent.log_evidence`.
        """
        return None

    def schedule(self, lab: Lab) -> None:
        """Run the tests with `lab.test`, each round chosen from the results so far."""
        raise GtorchError(
            f"{type(self).__name__} does not say who is tested. Give it a `schedule` method, or simulate "
            "with another protocol's: schedule= (--schedule)."
        )

    def draw(self, lab: Lab, pools: Tensor, tests: Tests) -> Tensor:
        """Simulate one result for each of `pools`, `(test, member)`. Override it along with `log_likelihood`."""
        if overrides(self, "log_likelihood") and not overrides(self, "draw"):
            raise GtorchError(
                f"{type(self).__name__} overrides `log_likelihood`, so to be simulated it must override `draw` too."
            )
        return checked_outcome(self, lab.positives(pools), tests).sample()

    def is_positive(self, result: Tensor) -> Tensor:
        """Which results a schedule acts on as positive. Override it for continuous readings."""
        return result == 1

    def estimates(self) -> dict[str, Tensor]:
        """The estimated parameters as they should be reported. By default, as they are stored."""
        # While a fit tries a value, a plain tensor stands in for each estimated parameter.
        own = self.named_parameters()
        return {name: value for name, value in own if value.requires_grad or not isinstance(value, torch.nn.Parameter)}

    def log_validation(self) -> Tensor | float:
        """The log-likelihood of any outside data on this protocol's own parameters."""
        return 0.0


def overrides(protocol: Protocol, method: str) -> bool:
    return method in vars(protocol) or getattr(type(protocol), method) is not getattr(Protocol, method)


def columns_of(protocol: Protocol) -> Declared:
    """An array's `columns` is its width, so only names count; and then its class may still list some."""
    for given in (protocol.columns, type(protocol).columns):
        names = [given] if isinstance(given, str) else given
        if isinstance(names, Collection) and all(isinstance(name, str) for name in names):
            levels = names if isinstance(names, Mapping) else dict.fromkeys(names)
            return {name: None if own is None else list(map(str, own)) for name, own in levels.items()}
    return {}


def has_shortcut(protocol: Protocol) -> bool:
    patched = {"outcome", "log_likelihood"} & vars(protocol).keys()
    return overrides(protocol, "log_evidence") and "log_evidence" in vars(type(protocol)) and not patched


def checked_outcome(protocol: Protocol, positives: Tensor, tests: Tests) -> Distribution:
    name, outcome = type(protocol).__name__, protocol.outcome(positives, tests)
    if not isinstance(outcome, Distribution):
        raise GtorchError(f"{name}.outcome must return a torch distribution, such as Bernoulli(probs=...).")
    if outcome.batch_shape != positives.shape or outcome.event_shape:
        raise GtorchError(
            f"{name}.outcome must give one distribution for each entry of `positives`: the shape "
            f"{tuple(positives.shape)}, not {tuple(outcome.batch_shape + outcome.event_shape)}."
        )
    return outcome


def log_probability(outcome: Distribution, result: Tensor) -> Tensor:
    """`outcome.log_prob(result)`, but exact for a probability of 0 or 1, which torch's Bernoulli clamps."""
    if type(outcome) is not Bernoulli or outcome._param is not vars(outcome).get("probs"):
        return outcome.log_prob(result)
    chance = torch.where(result == 1, outcome.probs, 1 - outcome.probs)
    # The inner where keeps log's infinite slope at 0 out of the gradient.
    return torch.where(chance == 0, -torch.inf, torch.where(chance == 0, 1.0, chance).log())


def load_protocol(name: str) -> type[Protocol]:
    return _load_from(name, tuple(sys.path))


@cache
def _load_from(name: str, search_path: tuple[str, ...]) -> type[Protocol]:
    """Reading every installed package's entry points takes longer than a small fit, so it is done once."""
    found = list(entry_points(group=ENTRY_POINT_GROUP, name=name))
    if not found:
        raise unknown("protocol", name, sorted(entry_points(group=ENTRY_POINT_GROUP).names), " installed")
    if len({entry.value for entry in found}) > 1:
        claims = " and ".join(entry.value for entry in found)
        raise GtorchError(f"The protocol name {name!r} is claimed by {claims}. Uninstall one, or pass an instance.")
    try:
        loaded = found[0].load()
    except (Exception, SystemExit) as error:
        raise GtorchError(f"The protocol {name!r} ({found[0].value}) failed to load: {error!r}") from error
    if not (isinstance(loaded, type) and issubclass(loaded, Protocol)):
        raise GtorchError(f"The protocol {name!r} ({found[0].value}) is not a subclass of gtorch.Protocol.")
    return loaded


def list_protocols() -> dict[str, type[Protocol]]:
    """The installed protocols, by name. One that fails to load is left out with a warning."""
    loaded = {}
    for name in sorted(entry_points(group=ENTRY_POINT_GROUP).names):
        try:
            loaded[name] = load_protocol(name)
        except GtorchError as error:
            warn(str(error))
    return loaded


def options_of(kind: type[Protocol]) -> list[inspect.Parameter]:
    return list(inspect.signature(kind).parameters.values())


def get_protocol(name: str, /, **options: Any) -> Protocol:
    """An installed protocol, made with its own options: `get_protocol("dorfman", size=5)`."""
    kind = load_protocol(name)
    try:
        return kind(**options)
    except GtorchError:
        raise
    except (TypeError, ValueError) as error:
        names = ", ".join(option.name for option in options_of(kind))
        raise GtorchError(f"Cannot make the protocol {name!r}: {error}. Its options are: {names}.") from error


def as_protocol(protocol: Protocol | str | None) -> Protocol:
    if protocol is None or isinstance(protocol, str):
        return get_protocol(protocol or DEFAULT_PROTOCOL)
    if not isinstance(protocol, Protocol):
        raise GtorchError(f"protocol= takes a name or an instance, such as Dorfman(), not {protocol!r}.")
    return protocol
