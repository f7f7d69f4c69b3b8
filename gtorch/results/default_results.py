"""The results that a saved fit holds whether or not they were asked for, since it cannot compute them later."""

from contextlib import suppress

from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.results.background import overall_prevalence
from gtorch.results.gathering import shown_intervals
from gtorch.results.store import ResultStore
from gtorch.results.view import PathView
from gtorch.results.working_results import store_default_working
from gtorch.selective.method import LambdaRule

DEFAULT_REQUEST = IntervalOptions()


def store_default_results(store: ResultStore) -> None:
    """Compute the default intervals and working across λ, and what a report needs after AIC, BIC and the last λ.

    Any that the fit cannot give are passed over. Their diagnostics are stored with them, and are not shown now.
    """
    whole_path = PathView(store)
    chosen = [whole_path.choose(LambdaRule(name)) for name in ("aic", "bic")]
    at_last_lam = PathView(store, PathPosition(store.path.sizes["lam"] - 1))

    with collect_diagnostics():
        for view in (whole_path, *chosen):
            _store_intervals(view)
        if store.path["converged"].any():
            for view in (*chosen, at_last_lam):
                with suppress(GtorchError):
                    _store_for_report(view)
        with suppress(GtorchError):
            whole_path.protocol_parameters(DEFAULT_REQUEST.level)
        store_default_working([whole_path, *chosen, at_last_lam])


def _store_intervals(view: PathView) -> None:
    for_file = view.request_for_file(DEFAULT_REQUEST)
    for_display = view.request_for_display(DEFAULT_REQUEST)
    for method in (*for_file.methods, *for_display.methods):
        with suppress(GtorchError):
            view.infer(DEFAULT_REQUEST.using(method))


def _store_for_report(view: PathView) -> None:
    level = DEFAULT_REQUEST.level
    shown_intervals(view, DEFAULT_REQUEST)
    overall_prevalence(view, level)
    with suppress(GtorchError):
        view.refit()
    if view.store.recipe.infections:
        view.association(level)
    if view.store.recipe.random:
        view.penalised_cluster_effects()
        view.variance_components(level)
        view.cluster_effects(level)
