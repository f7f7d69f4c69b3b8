"""Wald intervals from a refit of the selected model, as if it had been named beforehand."""

from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.wald import refitted


def naive(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    return refitted(fitted, question)[1]


METHOD = Method(
    answer=naive,
    account=("Naive intervals are Wald intervals from an unpenalised fit. They ignore any selection of terms."),
    truncates=False,
    ignores="the selection, and the choice of λ",
)
