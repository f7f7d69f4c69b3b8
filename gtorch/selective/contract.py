"""The contract of an interval method. gtorch's own methods and plug-ins both keep it."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from gtorch.errors import GtorchError, listed
from gtorch.method_notes import MethodNote
from gtorch.optim.batched import in_step
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.selection import Selection

# The ways in which data can have picked a model.
SOURCES_OF_SELECTION = ("lasso", "aic", "bic", "cv", "cv1se", "adaptive")


class Method:
    """An interval method. Subclass it, and write `intervals`.

    An instance goes wherever a method's name does: in `infer`, tables, plots, audits and studies. A package can also
    register the class under the entry point group ``gtorch.methods``, and it is then known by that name.

    Attributes
    ----------
    name : str
        Its label in results. By default it is the class's name, in lower case.
    description : str
        What a report says of it. By default it is the first paragraph of the class's docstring.
    full_model : bool, default False
        Whether a target is a coefficient of the model with every term, and not of the selected model.
    allows_for : tuple of str, default ()
        What its coverage holds after: any of "lasso", "aic", "bic", "cv", "cv1se" and "adaptive" (weights). gtorch
        warns when a fit used something else, and calls the intervals selective only with "lasso".
    truncates : bool, default False
        Whether it conditions on the selection event. Cross-validation and adaptive weights are then refused, unless it
        allows for them.
    needs_noise : bool, default False
        Whether it is refused unless the fit was randomised, by ``fit(randomize=...)``.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> class Bonferroni(gtorch.Method):
    ...     '''Wald intervals from the full model, which hold for all covariates at once.'''
    ...     full_model = True
    ...     def intervals(self, selection):
    ...         fit = selection.full_fit()
    ...         z = norm.isf((1 - selection.level) / 2 / selection.n_covariates)
    ...         return fit.with_limits(fit.estimate - z * fit.sd, fit.estimate + z * fit.sd)
    >>> data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(1000), pool="pool", retest="retest")
    >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=2)
    >>> fit.infer([Bonferroni(), "score"])["method"].values.tolist()
    ['bonferroni', 'score']
    """

    name: str = "method"
    description: str = ""
    full_model: bool = False
    allows_for: tuple[str, ...] = ()
    truncates: bool = False
    needs_noise: bool = False

    # These decide which options and cautions go with gtorch's own methods.
    # It selects again, on half of the blocks.
    splits_data: bool = False
    # It inverts a test of the efficient score, and so needs no fit of the model that it describes.
    inverts_score_test: bool = False
    # It conditions on the coefficients' signs, which has no form for the group lasso.
    conditions_on_signs: bool = False

    def __init_subclass__(cls) -> None:
        """Give a subclass a name and a description that are not its parent's."""
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()
        if "description" not in vars(cls):
            first_paragraph = inspect.cleandoc(cls.__doc__ or "").partition("\n\n")[0]
            cls.description = " ".join(first_paragraph.split())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({settings_of(self)})"

    def intervals(self, selection: Selection) -> MethodResult:
        """Return the intervals of one data set at one λ.

        Start from the selection's `refit`, `full_fit` or `efficient_score`. Returned as it is, that ignores the
        selection. Its `truncated_to` has gtorch invert a selective pivot, and its `with_limits` takes your own limits.

        Parameters
        ----------
        selection : gtorch.selective.Selection
            The lasso's fit, which has converged, and the request.

        Returns
        -------
        gtorch.selective.MethodResult

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> class Wald(gtorch.Method):
        ...     def intervals(self, selection):
        ...         return selection.refit()
        >>> Wald().intervals(selection).targets
        array([0, 1])
        """
        raise GtorchError(
            f"The method {self.name!r} must define intervals(self, selection) or batch(self, selections)."
        )

    def batch(self, selections: Sequence[Selection]) -> list[MethodResult]:
        """Return `intervals` for each selection. Override it if many can be done faster together.

        gtorch always calls this. It passes every λ of a path at once, and in studies and audits those of many data
        sets. A result must not depend on what else is in the batch.

        Parameters
        ----------
        selections : sequence of gtorch.selective.Selection

        Returns
        -------
        list of gtorch.selective.MethodResult
            One for each selection, in order.

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> class Wald(gtorch.Method):
        ...     def batch(self, selections):
        ...         return [selection.refit() for selection in selections]
        >>> len(Wald().batch([selection, selection]))
        2
        """
        return [self.intervals(selection) for selection in selections]


class PathMethod(Method):
    """A method whose work is shared along a path, so that its batch is taken a data set at a time."""

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Return a result for each of the request's rows."""
        raise NotImplementedError

    def intervals(self, selection: Selection) -> MethodResult:
        return self.batch([selection])[0]

    def batch(self, selections: Sequence[Selection]) -> list[MethodResult]:
        work = [partial(self.along_path, context, request) for context, request in by_path(selections)]
        return [result for results in in_step(work) for result in results]


def by_path(selections: Sequence[Selection]) -> list[tuple[SelectionContext, InferenceRequest]]:
    """Join neighbouring selections that belong to one request."""
    paths = []
    for _, group in groupby(selections, key=lambda selection: (id(selection.context), id(selection.request))):
        of_path = list(group)
        rows = np.array([selection.row for selection in of_path])
        paths.append((of_path[0].context, replace(of_path[0].request, rows=rows)))
    return paths


def settings_of(method: Method) -> str:
    """Return an instance's public attributes as arguments, such as "draws=200". Other objects give only their type."""

    def as_text(value: object) -> str:
        if isinstance(value, np.ndarray | np.generic):
            return repr(value.tolist())
        if isinstance(value, Method):
            return repr(value)
        text = repr(value)
        return getattr(value, "__qualname__", type(value).__name__) if " at 0x" in text else text

    public = {name: value for name, value in vars(method).items() if not name.startswith("_")}
    return ", ".join(f"{name}={as_text(value)}" for name, value in public.items())


def note_of(method: Method) -> MethodNote:
    """Return what is kept of a method beside its results."""
    return MethodNote(
        name=method.name,
        description=str(method.description),
        full_model=bool(method.full_model),
        allows_for=tuple(method.allows_for),
        settings=settings_of(method),
    )


def check_method(method: Method) -> None:
    """Refuse a plug-in whose attributes make no sense, before any work is done."""
    if not isinstance(method.name, str) or not method.name.isprintable() or not method.name:
        raise GtorchError(f"A method's name is a line of text, not {method.name!r}.")
    if isinstance(method.allows_for, str) or not set(method.allows_for) <= set(SOURCES_OF_SELECTION):
        raise GtorchError(
            f"The method {method.name!r} has allows_for={method.allows_for!r}. "
            f"That is a tuple of any of {listed(SOURCES_OF_SELECTION)}."
        )


def checked_results(method: Method, selections: Sequence[Selection]) -> list[MethodResult]:
    """Run a method on a batch, and refuse what it returns unless that is a result for each selection."""
    try:
        results = method.batch(selections)
    except Exception as error:
        if not isinstance(error, GtorchError):
            error.add_note(f"It arose in the method {method.name!r}.")
        raise
    if not isinstance(results, Sequence) or len(results) != len(selections):
        raise GtorchError(f"The method {method.name!r} must return a list with one result for each selection.")
    for result in results:
        if not isinstance(result, MethodResult):
            raise GtorchError(
                f"The method {method.name!r} returned a {type(result).__name__}. Return selection.refit() or "
                "selection.full_fit(), or what their with_limits or truncated_to gives."
            )
    return list(results)
