"""Naive intervals: Wald intervals from a refit of the selected model, as if it had been named beforehand.

They condition on nothing, so after selection they can cover too seldom. They are the baseline for the other methods.
"""

from gtorch.selective.contract import PathMethod
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.wald import wald_at_refits


class Naive(PathMethod):
    """The method `naive`."""

    description = "Naive intervals are Wald intervals from an unpenalised fit. They ignore any selection of terms."

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        _, results = wald_at_refits(context, request)
        return results
