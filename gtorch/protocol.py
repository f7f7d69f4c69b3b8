"""The plug-in contract for group testing protocols.

A protocol answers two questions:

1. What does a test read, given the true statuses of its members? That is `Protocol.outcome`. It is all that a fit
   needs: the marginal likelihood, the E-step and the information follow from it by automatic differentiation.
2. Who is tested next, given the results so far? That is `Protocol.schedule`, which runs in a `gtorch.Lab`. Only
   simulation and planning need it.

This file holds `Protocol`; then `Tests`, which its methods are handed; then the helpers by which gtorch inspects a
protocol; and last the registry, which finds installed protocols by name.
"""

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from gtorch.data.categories import Categories, as_categories, first_positive
from gtorch.data.protocol_columns import Declared, Key, position_of
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.lab import Lab
from gtorch.plug_ins import installed_names, load_class

ENTRY_POINT_GROUP = "gtorch.protocols"
DEFAULT_PROTOCOL = "standard"


class Protocol(torch.nn.Module):
    """A model of group testing: what a test reads given the true statuses, and who is tested next.

    A *block* is a set of individuals whom tests link together. With statuses y, risks p and results z, its marginal
    likelihood is

        P(z) = Σ_y P(z | y) ∏ᵢ pᵢ^yᵢ (1 − pᵢ)^(1 − yᵢ).

    The protocol supplies P(z | y), and gtorch does the sum. To fit, override `outcome`, or `log_likelihood` if
    results depend on each other. To simulate, override `schedule` too. Any `torch.nn.Parameter` is estimated with the
    regression.

    Parameters
    ----------
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, in the same forms as in `gtorch.fit`. They reach the methods as
        `tests.sensitivity` and `tests.specificity`.

    Attributes
    ----------
    columns : sequence of str, or mapping
        The individuals' columns that the model of a test reads, with `tests.mean` or `tests.column`. As a mapping,
        it gives each column's possible labels too.
    result_categories : tuple of str
        If a test has more results than positive and negative: their names, from negative to positive, such as
        ``("negative", "equivocal", "positive")``. A result is then its position here, from 0, as in a `Categorical`.
    probabilities : tuple of str
        Those of the `estimates` that lie between 0 and 1, so that their intervals do as well.

    Examples
    --------
    Dorfman testing, with an assay that misses each positive member one time in ten:

    >>> from torch.distributions import Bernoulli
    >>> class IndependentMisses(gtorch.Protocol):
    ...     def outcome(self, positives, tests):
    ...         return Bernoulli(probs=1 - 0.99 * 0.1**positives)
    ...     def schedule(self, lab):
    ...         pools = lab.groups(5)
    ...         positive = lab.test(pools)
    ...         lab.retest(pools[positive])
    >>> data = gtorch.simulate(IndependentMisses(), coef=[-3, 1], n=100)
    >>> data.n_blocks
    20
    """

    columns: Any = ()
    result_categories: Sequence[str] = ()
    probabilities: tuple[str, ...] = ()

    def __init__(self, *, se: Any = None, sp: Any = None) -> None:
        super().__init__()
        self.se = se
        self.sp = sp

    def outcome(self, positives: Tensor, tests: "Tests") -> Distribution:
        """Return the distribution of each test's result, given how many of its members are positive.

        Work element by element, since the shapes vary from call to call.

        Parameters
        ----------
        positives : Tensor
            The number of truly positive members. It broadcasts with the tensors in `tests`.
        tests : Tests
            The tests' sizes, assays and accuracy.

        Returns
        -------
        torch.distributions.Distribution
            One scalar distribution for each entry of `positives`.

        Examples
        --------
        >>> import torch
        >>> class FixedErrors(gtorch.Protocol):
        ...     def outcome(self, positives, tests):
        ...         return torch.distributions.Bernoulli(probs=torch.where(positives > 0, 0.95, 0.02))
        >>> FixedErrors().outcome(torch.tensor([0.0, 1.0, 2.0]), tests=None).probs
        tensor([0.0200, 0.9500, 0.9500])
        """
        subject = type(self).__name__
        if overrides(self, "schedule"):
            subject += " has a schedule, but no model of what a test reads. It"
        raise GtorchError(
            f"{subject} must override `outcome` or `log_likelihood`. For the usual Se and Sp, subclass "
            "gtorch_protocols.Standard in place of gtorch.Protocol."
        )

    def log_likelihood(self, statuses: Tensor, tests: "Tests") -> Tensor:
        """Return log P(z | y): the log probability of a block's results z, given its members' statuses y.

        By default the results are independent given the statuses, each with the distribution from `outcome`.

        Parameters
        ----------
        statuses : Tensor
            `(state, block, member)`: 1 where a member is positive in that state, and 0 elsewhere.
        tests : Tests
            The blocks' tests. Its tensors are `(block, test)`.

        Returns
        -------
        Tensor
            `(state, block)`.

        Examples
        --------
        One block in ten is spoilt, and reads as if all of its members were negative:

        >>> import torch
        >>> from gtorch_protocols import Standard
        >>> class Spoilt(Standard):
        ...     def log_likelihood(self, statuses, tests):
        ...         sound = super().log_likelihood(statuses, tests)
        ...         spoilt = super().log_likelihood(0 * statuses, tests)
        ...         return torch.logaddexp(sound + np.log(0.9), spoilt + np.log(0.1))
        """
        positives = torch.einsum("sbm,btm->sbt", statuses, tests.membership)
        return log_probability(self.outcome(positives, tests), tests.result).sum(-1)

    def log_evidence(self, log_positive: Tensor, log_negative: Tensor, tests: "Tests") -> Tensor | None:
        """Return a block's log marginal likelihood, log P(z), in closed form. This shortcut is optional.

        It must equal the sum over every set of statuses. It is **never inherited**, since a subclass may have changed
        the likelihood; to keep it, write `log_evidence = Parent.log_evidence`.

        Parameters
        ----------
        log_positive, log_negative : Tensor
            `(..., block, member)`: each member's log(risk) and log(1 − risk).
        tests : Tests
            The blocks' tests. Its tensors are `(block, test)`.

        Returns
        -------
        Tensor or None
            `(..., block)`, or None for blocks of a shape that the shortcut does not cover.

        Examples
        --------
        A pool that is tested once reads positive with probability Se − (Se + Sp − 1) ∏ᵢ (1 − pᵢ):

        >>> import torch
        >>> from gtorch_protocols import MasterPool
        >>> class OnePool(MasterPool):
        ...     def log_evidence(self, log_positive, log_negative, tests):
        ...         if tests.result.shape[-1] > 1:
        ...             return None
        ...         se, sp = tests.sensitivity[:, 0], tests.specificity[:, 0]
        ...         positive = se - (se + sp - 1) * log_negative.sum(-1).exp()
        ...         return torch.where(tests.result[:, 0] == 1, positive, 1 - positive).log()
        """
        return None

    def schedule(self, lab: Lab) -> None:
        """Run the tests with `lab.test` or `lab.read`, choosing each round from the results so far.

        Parameters
        ----------
        lab : Lab
            The simulated laboratory, which holds the specimens and records every test.

        Examples
        --------
        >>> from gtorch_protocols import Standard
        >>> class PairsTwice(Standard):
        ...     def schedule(self, lab):
        ...         pairs = lab.groups(2)
        ...         lab.test(pairs)
        ...         lab.test(pairs)
        >>> gtorch.simulate(PairsTwice(), coef=[-3], n=10, se=0.95, sp=0.98).n_tests
        10
        """
        raise GtorchError(
            f"{type(self).__name__} does not say who is tested. Give it a `schedule` method, or simulate "
            "with another protocol's: schedule= (--schedule)."
        )

    def draw(self, lab: Lab, pools: Tensor, tests: "Tests") -> Tensor:
        """Simulate one result for each pool. By default it samples `outcome`, so override it with `log_likelihood`.

        Parameters
        ----------
        lab : Lab
            The laboratory, with the true `statuses`, and a `memory` for anything that tests share.
        pools : Tensor
            `(test, member)`: the individuals in each pool, padded with −1.
        tests : Tests
            The same tests. Its tensors are `(test,)`, and its results are not yet known.

        Returns
        -------
        Tensor
            `(test,)`: the results.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> class Perfect(Dorfman):
        ...     def draw(self, lab, pools, tests):
        ...         return lab.positives(pools) > 0
        >>> gtorch.simulate(Perfect(size=5), coef=[-50], n=20, se=1, sp=1).n_tests
        4
        """
        if overrides(self, "log_likelihood") and not overrides(self, "draw"):
            raise GtorchError(
                f"{type(self).__name__} overrides `log_likelihood`, so to be simulated it must override `draw` too."
            )
        return checked_outcome(self, lab.positives(pools), tests).sample()

    def is_positive(self, result: Tensor) -> Tensor:
        """Say which results a schedule acts on as positive. Override it for continuous readings.

        Parameters
        ----------
        result : Tensor
            Results, of any shape.

        Returns
        -------
        Tensor
            Booleans of the same shape. By default, whether each result is 1. With categories, the positives are the
            one whose name plainly says so, such as "positive" or "+", and any after it; or else the last.

        Examples
        --------
        >>> import torch
        >>> from gtorch_protocols import CycleThreshold
        >>> CycleThreshold(mean=30, sd=3).is_positive(torch.tensor([28.5, torch.inf]))
        tensor([ True, False])
        """
        categories = categories_of(self)
        return result >= first_positive(categories) if categories else result == 1

    def estimates(self) -> dict[str, Tensor]:
        """Return the estimated parameters on the scale on which they should be reported.

        Returns
        -------
        dict of str to Tensor
            By default, each estimated `torch.nn.Parameter` as it is stored. An override must be differentiable.

        Examples
        --------
        `Dilution` stores its exponent's square root, and reports the exponent:

        >>> from gtorch_protocols import Dilution
        >>> Dilution(0.25, estimate=True).estimates()["exponent"].item()
        0.25
        """
        # While a fit tries a value, a plain tensor stands in for each estimated parameter.
        return {
            name: parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad or not isinstance(parameter, torch.nn.Parameter)
        }

    def log_validation(self) -> Tensor | float:
        """Return the log-likelihood of any outside data on the protocol's parameters, which a fit adds to its own.

        Returns
        -------
        Tensor or float
            A scalar. By default, 0.

        Examples
        --------
        A validation study in which 45 of 50 known positives read positive:

        >>> import torch
        >>> class Validated(gtorch.Protocol):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.logit = torch.nn.Parameter(torch.tensor(2.0))
        ...     def log_validation(self):
        ...         return torch.distributions.Binomial(50, logits=self.logit).log_prob(torch.tensor(45.0))
        >>> round(Validated().log_validation().item(), 2)
        -1.78
        """
        return 0.0


@dataclass(frozen=True)
class Tests:
    """What is known about some tests. gtorch hands one to a protocol's methods.

    Each tensor has one entry for each test. All but `assay` are float64.

    Attributes
    ----------
    size : Tensor
        The number of members.
    result : Tensor
        1 or 0; or a category's position, from 0; or a continuous reading, which is infinity if nothing was detected.
    assay : Tensor
        An index into `assay_names`.
    assay_names : tuple of str
        The names of the assays, such as "pool" and "retest".

    Examples
    --------
    >>> import torch
    >>> class Diluted(gtorch.Protocol):
    ...     def outcome(self, positives, tests):
    ...         detected = tests.sensitivity * (positives / tests.size) ** 0.05
    ...         return torch.distributions.Bernoulli(probs=torch.where(positives > 0, detected, 0.01))
    """

    __test__ = False  # not a class for pytest to collect

    size: Tensor
    result: Tensor
    assay: Tensor
    assay_names: tuple[str, ...]
    _sensitivity: Tensor | None = None
    _specificity: Tensor | None = None
    _membership: Tensor | None = None
    # Which of "se" and "sp" the protocol has asked for. A summary shows only those.
    _read: set[str] = field(default_factory=set)
    # A key is one of the protocol's numeric columns, or one level of a column of labels.
    _keys: tuple[Key, ...] = ()
    _means: Tensor | None = None  # (key, *size.shape)
    _members: Tensor | None = None  # (key, block, member)

    @property
    def sensitivity(self) -> Tensor:
        """Each test's sensitivity (Se), as given or as now estimated.

        Returns
        -------
        Tensor
            Of the same shape as `size`.

        Examples
        --------
        >>> import torch
        >>> def outcome(self, positives, tests):
        ...     return torch.distributions.Bernoulli(probs=torch.where(positives > 0, tests.sensitivity, 0.01))
        """
        self._read.add("se")
        return _require_accuracy(self._sensitivity, "sensitivity", "se")

    @property
    def specificity(self) -> Tensor:
        """Each test's specificity (Sp), as given or as now estimated.

        Returns
        -------
        Tensor
            Of the same shape as `size`.

        Examples
        --------
        >>> import torch
        >>> def outcome(self, positives, tests):
        ...     return torch.distributions.Bernoulli(probs=torch.where(positives > 0, 0.95, 1 - tests.specificity))
        """
        self._read.add("sp")
        return _require_accuracy(self._specificity, "specificity", "sp")

    @property
    def membership(self) -> Tensor:
        """Which of a block's members are in which of its tests. It is not available in `outcome`.

        Returns
        -------
        Tensor
            `(block, test, member)`: 1 where a member is in a test, and 0 elsewhere.

        Examples
        --------
        >>> import torch
        >>> def log_likelihood(self, statuses, tests):
        ...     positives = torch.einsum("sbm,btm->sbt", statuses, tests.membership)
        ...     return self.outcome(positives, tests).log_prob(tests.result).sum(-1)
        """
        if self._membership is None:
            raise GtorchError(
                "`outcome` sees each test alone, so it has no `tests.membership`. To use the whole block, "
                "override `log_likelihood`."
            )
        return self._membership

    def mean(self, name: str, level: object = None) -> Tensor:
        """Return the mean of a column over each test's members.

        Parameters
        ----------
        name : str
            One of the protocol's `columns`.
        level : optional
            For a column of labels, the label to count. The mean is then the share of members who have it.

        Returns
        -------
        Tensor
            Of the same shape as `size`.

        Examples
        --------
        >>> import torch
        >>> class Waning(gtorch.Protocol):
        ...     columns = ("days",)
        ...     def outcome(self, positives, tests):
        ...         sensitivity = torch.sigmoid(3 - 0.1 * tests.mean("days"))
        ...         return torch.distributions.Bernoulli(probs=torch.where(positives > 0, sensitivity, 0.01))
        """
        key_index = position_of(self._keys, name, level)
        assert self._means is not None
        return self._means[key_index]

    def column(self, name: str, level: object = None) -> Tensor:
        """Return each member's value of a column. It is not available in `outcome`.

        Parameters
        ----------
        name : str
            One of the protocol's `columns`.
        level : optional
            For a column of labels, the label to mark with 1. The others are 0.

        Returns
        -------
        Tensor
            `(block, member)`.

        Examples
        --------
        In `log_likelihood`, count the positive swabs in each test:

        >>> import torch
        >>> def positive_swabs(statuses, tests):
        ...     is_swab = tests.column("specimen", "swab")
        ...     return torch.einsum("sbm,btm->sbt", statuses * is_swab, tests.membership)
        """
        key_index = position_of(self._keys, name, level)
        if self._members is None:
            raise GtorchError(
                f"`outcome` sees each test alone, so it has no `tests.column`. Use tests.mean({name!r}) there, or "
                f"override `log_likelihood`. In `draw`, use lab.column({name!r})."
            )
        return self._members[key_index]

    def is_assay(self, name: str) -> Tensor:
        """Say which tests used an assay.

        Parameters
        ----------
        name : str
            The assay's name. One that no test used gives False throughout.

        Returns
        -------
        Tensor
            Booleans of the same shape as `size`.

        Examples
        --------
        >>> import torch
        >>> tests = gtorch.Tests(
        ...     size=torch.tensor([4.0, 1.0]),
        ...     result=torch.tensor([1.0, 0.0]),
        ...     assay=torch.tensor([0, 1]),
        ...     assay_names=("pool", "retest"),
        ... )
        >>> tests.is_assay("retest")
        tensor([False,  True])
        """
        assay_index = self.assay_names.index(name) if name in self.assay_names else -1
        return self.assay == assay_index


def _require_accuracy(values: Tensor | None, name: str, argument: str) -> Tensor:
    """Return the tests' sensitivity or specificity, or say how to give it."""
    if values is None:
        raise GtorchError(
            f"The tests' {name} was not given, and it has no default. Pass {argument}= (--{argument}), or put a "
            f"column {argument!r} in the table of tests."
        )
    return values


# How gtorch inspects and calls a protocol. A plug-in needs none of this.


def overrides(protocol: Protocol, method: str) -> bool:
    """Say whether a protocol replaces one of `Protocol`'s methods, in a subclass or on the instance."""
    return method in vars(protocol) or getattr(type(protocol), method) is not getattr(Protocol, method)


def columns_of(protocol: Protocol) -> Declared:
    """Return the individuals' columns that a protocol reads, each with its levels if the protocol lists them.

    An `Array` instance uses the attribute `columns` for its width. So only names count, and where the instance holds
    something else its class may still list some.
    """
    for declared in (protocol.columns, type(protocol).columns):
        names = [declared] if isinstance(declared, str) else declared
        if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
            continue
        if not isinstance(names, Mapping):
            return dict.fromkeys(names)
        return {name: None if levels is None else list(map(str, levels)) for name, levels in names.items()}
    return {}


def categories_of(protocol: Protocol) -> Categories:
    """Return the categories of result that a protocol declares."""
    declared = protocol.result_categories
    if not declared:
        return ()
    return as_categories(declared, f"{type(protocol).__name__}.result_categories")


def require_same_categories(protocol: Protocol, schedule: Protocol) -> None:
    """Refuse a schedule that acts on other categories than those that the model of a test gives."""
    expected = categories_of(schedule)
    drawn = categories_of(protocol)
    if len(expected) > 2 and len(expected) != len(drawn):
        raise GtorchError(
            f"{type(schedule).__name__}'s schedule acts on results in the categories {listed(expected)}, but "
            f"{type(protocol).__name__} declares {listed(drawn) or 'none'}."
        )


def has_shortcut(protocol: Protocol) -> bool:
    """Say whether a protocol's `log_evidence` applies: its very class defines it, for an unchanged likelihood."""
    defined_by_class = overrides(protocol, "log_evidence") and "log_evidence" in vars(type(protocol))
    likelihood_patched = "outcome" in vars(protocol) or "log_likelihood" in vars(protocol)
    return defined_by_class and not likelihood_patched


def checked_outcome(protocol: Protocol, positives: Tensor, tests: Tests) -> Distribution:
    """Call `protocol.outcome`, and check that it gives one scalar distribution for each entry of `positives`."""
    name = type(protocol).__name__
    outcome = protocol.outcome(positives, tests)
    if not isinstance(outcome, Distribution):
        raise GtorchError(f"{name}.outcome must return a torch distribution, such as Bernoulli(probs=...).")
    if outcome.batch_shape != positives.shape or outcome.event_shape:
        raise GtorchError(
            f"{name}.outcome must give one distribution for each entry of `positives`: the shape "
            f"{tuple(positives.shape)}, not {tuple(outcome.batch_shape + outcome.event_shape)}."
        )
    _require_as_many_categories(protocol, outcome)
    return outcome


def _require_as_many_categories(protocol: Protocol, outcome: Distribution) -> None:
    """Refuse a distribution that has more or fewer possible results than there are categories."""
    categories = categories_of(protocol)
    if not categories or not isinstance(outcome, Bernoulli | Categorical):
        return
    n_results = outcome.param_shape[-1] if isinstance(outcome, Categorical) else 2
    if n_results != len(categories):
        kind = f"{n_results} categories of result" if isinstance(outcome, Categorical) else "only positive and negative"
        raise GtorchError(
            f"{type(protocol).__name__}.outcome models {kind}, but the results are in {len(categories)} categories: "
            f"{listed(categories)}. Use a protocol whose outcome is a Categorical over those. Or read the data "
            "with this protocol's categories, even any that never occur (categories=, --categories); for positive and "
            "negative alone, say what to do with the rest (undecided=, --undecided)."
        )


def log_probability(outcome: Distribution, result: Tensor) -> Tensor:
    """Return `outcome.log_prob(result)`, but exactly for a probability of 0 or 1, which torch's Bernoulli clamps."""
    made_from_probabilities = type(outcome) is Bernoulli and outcome._param is vars(outcome).get("probs")
    if not made_from_probabilities:
        return outcome.log_prob(result)
    assert isinstance(outcome, Bernoulli)
    probability = torch.where(result == 1, outcome.probs, 1 - outcome.probs)
    impossible = probability == 0
    # The inner where keeps log's infinite slope at 0 out of the gradient.
    return torch.where(impossible, -torch.inf, torch.where(impossible, 1.0, probability).log())


# The registry. Packages register protocols in the entry-point group "gtorch.protocols", as the built-in ones do.


def list_protocols() -> dict[str, type[Protocol]]:
    """Return the installed protocols. One that fails to load is left out, with a warning.

    Returns
    -------
    dict of str to type
        Each subclass of `Protocol` by its registered name, in alphabetical order.

    Examples
    --------
    >>> gtorch.list_protocols()["dorfman"].__name__
    'Dorfman'
    """
    protocols = {}
    for name in installed_names(ENTRY_POINT_GROUP):
        try:
            protocols[name] = load_protocol(name)
        except GtorchError as error:
            warn("protocol_not_loaded", str(error))
    return protocols


def get_protocol(name: str, /, **options: Any) -> Protocol:
    """Make an installed protocol from its name.

    Parameters
    ----------
    name : str
        One of the names from `list_protocols`.
    **options
        The arguments of the protocol's class.

    Returns
    -------
    Protocol
        A new instance.

    Examples
    --------
    >>> gtorch.get_protocol("dorfman", size=5).size
    5
    """
    protocol_class = load_protocol(name)
    try:
        return protocol_class(**options)
    except GtorchError:
        raise
    except (TypeError, ValueError) as error:
        names = ", ".join(option.name for option in options_of(protocol_class))
        raise GtorchError(f"Cannot make the protocol {name!r}: {error}. Its options are: {names}.") from error


def as_protocol(protocol: Protocol | str | None) -> Protocol:
    """Return the instance that a `protocol=` argument stands for. None stands for the default."""
    if protocol is None or isinstance(protocol, str):
        return get_protocol(protocol or DEFAULT_PROTOCOL)
    if not isinstance(protocol, Protocol):
        raise GtorchError(f"protocol= takes a name or an instance, such as Dorfman(), not {protocol!r}.")
    return protocol


def options_of(protocol_class: type[Protocol]) -> list[inspect.Parameter]:
    """Return the arguments that a protocol's class takes."""
    return list(inspect.signature(protocol_class).parameters.values())


def load_protocol(name: str) -> type[Protocol]:
    """Return the class that is registered under a name."""
    return load_class(ENTRY_POINT_GROUP, name, Protocol)
