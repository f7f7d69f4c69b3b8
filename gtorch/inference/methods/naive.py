"""Wald intervals from a refit of the selected model, as if it had been named beforehand."""

from gtorch.inference.fitted import Answer, Fitted, Method, Question
from gtorch.inference.wald import refitted


def naive(fitted: Fitted, question: Question) -> list[Answer]:
    return refitted(fitted, question)[1]


METHOD = Method(
    answer=naive,
    account=("Naive intervals are Wald intervals from an unpenalised fit. They ignore any selection of terms."),
    truncates=False,
    ignores="the selection, and the choice of λ",
)
