"""One analysis, repeated on many simulated data sets, with only its intervals kept. Studies and audits share it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError, is_out_of_device_memory
from gtorch.likelihood.numerics import differentiable
from gtorch.optim.batched import batch_size, run_in_batches
from gtorch.optim.solution import Status
from gtorch.regression.choice import chosen_row, row_at
from gtorch.regression.model import FittedRegression, Regression
from gtorch.selective.contract import Method
from gtorch.selective.method import InferenceRequest, LambdaRule

# A replicate that raised an exception has the status "error".
STATUSES = [*(status.name.lower() for status in Status), "error"]
# Seeds are drawn below this, which fits in a signed 64-bit integer.
SEED_BOUND = 2**62

# The arrays that `Plan.blank_record` lists. Several replicates' are stacked on a new first axis.
Record = dict[str, NDArray[Any]]
# A simulated data set's regression, and the generator for whatever is random in its analysis.
Replicate = tuple[Regression, np.random.Generator]


@dataclass(frozen=True)
class Plan:
    """The intervals that each replicate gives: for these terms by each method, at each fixed λ and after each rule.

    A record's axis `rule` has the fixed λ first, and then the rules.
    """

    terms: list[str]
    methods: tuple[Method, ...]
    fixed_lams: tuple[float, ...]
    rules: tuple[LambdaRule, ...]
    level: float
    covariance: str

    def blank_record(self) -> Record:
        """Return the record of a replicate that has given nothing yet."""
        n_rules = len(self.fixed_lams) + len(self.rules)
        by_analysis = (len(self.methods), n_rules)
        by_term = (*by_analysis, len(self.terms))
        return {
            "estimate": np.full(by_term, np.nan),
            "lower": np.full(by_term, np.nan),
            "upper": np.full(by_term, np.nan),
            "in_model": np.zeros(by_term, bool),
            "cautioned": np.zeros(by_analysis, bool),
            "status": np.full(by_analysis, STATUSES.index("error")),
            "lam": np.full(n_rules, np.nan),
            "n_tests": np.array(np.nan),
            "error": np.array(""),
        }


@differentiable
def repeated(plan: Plan, draws: Sequence[Callable[[], Replicate]]) -> Record:
    """Draw and analyse each replicate, and return their stacked records.

    An exception is recorded against its replicate, and diagnostics are dropped: the records hold the statuses.
    Running out of device memory says nothing about a replicate, and stops them all.
    """
    records = [plan.blank_record() for _ in draws]
    batch_sizes: list[int] = []  # how many can be solved together is known only once one has been drawn

    def run(draw: Callable[[], Replicate], record: Record) -> None:
        try:
            regression, rng = draw()
            batch_sizes.append(batch_size(regression.likelihood))
            _analyse(plan, regression, rng, record)
        except Exception as error:
            if is_out_of_device_memory(error):
                raise
            message = str(error) if isinstance(error, GtorchError) else repr(error)
            record["error"] = np.array(" ".join([message, *getattr(error, "__notes__", ())]))

    routines = (partial(run, draw, record) for draw, record in zip(draws, records, strict=True))
    with collect_diagnostics():
        for _ in run_in_batches(routines, lambda: batch_sizes[0] if batch_sizes else 1):
            pass
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def _analyse(plan: Plan, unsolved: Regression, rng: np.random.Generator, record: Record) -> None:
    """Fill in one replicate's record. Whatever is done before an exception stays in it."""
    record["n_tests"] = np.array(float(len(unsolved.sample.records)))
    regression = unsolved.solve()
    path = regression.path
    covariance = regression.covariance(plan.covariance)
    _, all_terms = regression.targets(None)
    slopes = all_terms.take(np.arange(1, len(all_terms.weights)))  # no study measures the intercept
    seed = int(rng.integers(SEED_BOUND))

    rules = [replace(rule, seed=seed) if rule.is_cross_validation else rule for rule in plan.rules]
    fixed_rows = [row_at(path.lam, lam) for lam in plan.fixed_lams]
    rows = np.array(fixed_rows + [chosen_row(regression, rule) for rule in rules])
    record["lam"][:] = np.where(path.usable, path.lam, np.nan)[rows]
    usable_rows = rows[path.usable[rows]]
    if len(usable_rows) and not regression.settings.firth:
        regression.selection.refit(usable_rows, covariance)  # ahead of need, so that they are solved as one batch

    def record_all_methods(rule_slice: slice, rule: LambdaRule | None) -> None:
        request = InferenceRequest(rows[rule_slice], slopes, plan.level, covariance, rule, seed, p_values=False)
        for method_index in range(len(plan.methods)):
            _record_intervals(record, plan, regression, request, method_index, rule_slice)

    if fixed_rows:
        record_all_methods(slice(len(fixed_rows)), None)
    for position, rule in enumerate(rules, start=len(fixed_rows)):
        record_all_methods(slice(position, position + 1), rule)


def _record_intervals(
    record: Record,
    plan: Plan,
    regression: FittedRegression,
    request: InferenceRequest,
    method_index: int,
    rule_slice: slice,
) -> None:
    """Write one method's intervals into this slice of the record's axis `rule`."""
    method = plan.methods[method_index]
    intervals = regression.infer(method, request)
    cells = (method_index, rule_slice)
    # A column that happened to be constant is not in the fit, and counts as not selected.
    position_in_plan = {term: position for position, term in enumerate(plan.terms)}
    fitted_terms = [position_in_plan[term] for term in regression.terms[1:]]
    for name in ("estimate", "lower", "upper"):
        record[name][cells][:, fitted_terms] = intervals.numbers[name]
    record["in_model"][cells][:, fitted_terms] = intervals.model[:, 1 : len(regression.terms)]
    record["status"][cells] = intervals.status

    cautions = regression.cautions.flags(request.rows, method, intervals, request.targets)
    # "outside_interval" describes an interval, and casts no doubt on the data.
    doubts = [applies for code, applies in cautions.by_row.items() if code != "outside_interval"]
    record["cautioned"][cells] = np.any(doubts, axis=0)
