"""Noticing a stated sensitivity or specificity that the results contradict.

Whatever the prevalence, a test is positive with a probability from 1 − Sp to Se. So the number of positive tests is
stochastically no smaller than a sum of independent Bernoulli(1 − Sp) variables, and the number of negative tests no
smaller than a sum of Bernoulli(1 − Se) variables. The lower tail of such a sum is an exact p-value.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records, distinct_rows
from gtorch.diagnostics import warn
from gtorch.errors import listed

# The most that the chance of a warning about a true Se, or about a true Sp, can be. Where there are groups, half of it
# goes to all the tests together, and half is shared among the groups by Bonferroni's rule.
FALSE_ALARM_RATE = 0.001
# A count within this many standard deviations of its mean is far from significant, so its tail need not be summed.
MIN_Z_SCORE = 1.5


@dataclass(frozen=True)
class FirstStage:
    """The tests that no result called for. `test` is each one's index among all tests."""

    test: Integers
    is_positive: Flags
    se: Floats
    sp: Floats


@dataclass(frozen=True)
class _Shortfall:
    """Fewer results of one kind than errors alone would give. `groups` flags those that it concerns."""

    groups: Flags
    is_overall: bool
    n_results: int
    n_tests: int
    expected: float


def first_stage(records: Records, is_positive: Flags, se: Floats, sp: Floats) -> FirstStage:
    """Return the tests that are the largest of each of their members. The arrays are by test.

    The order of a pool's repeated tests is not known. So they count as one, which is positive if any of them is, and
    Se then sets no bound.
    """
    test = records.membership_test
    member = records.membership_individual
    n_rows = member.max() + 1
    if len(member) == n_rows:
        return FirstStage(np.arange(len(records)), is_positive, se, sp)

    size = records.size
    largest_size = np.zeros(n_rows, np.int64)
    np.maximum.at(largest_size, member, size[test])
    largest = np.flatnonzero(np.bincount(test, size[test] < largest_size[member]) == 0)

    first_member = np.full(len(records), n_rows)
    np.minimum.at(first_member, test, member)
    sum_of_members = np.bincount(test, member)
    first_test, pool = distinct_rows([first_member[largest], sum_of_members[largest], size[largest]])
    if len(first_test) == len(largest):
        return FirstStage(largest, is_positive[largest], se[largest], sp[largest])
    highest_sp = np.zeros(len(first_test))
    np.maximum.at(highest_sp, pool, sp[largest])
    any_positive = np.bincount(pool, is_positive[largest]) > 0
    return FirstStage(largest[first_test], any_positive, np.ones(len(first_test)), highest_sp)


def warn_of_impossible_accuracy(
    is_positive: Flags, se: Floats, sp: Floats, group: Integers | None = None, labels: NDArray[np.object_] | None = None
) -> Flags:
    """Warn if too few tests are positive for Sp, or too many for Se, and flag the groups that this concerns.

    The arrays are by first-stage test, except for the groups' `labels`. An Se or Sp of 1 sets no bound, so it can stand
    for one that is not known. If all the tests together contradict a value, that concerns every group.
    """
    if group is None or labels is None:
        group = np.zeros(len(is_positive), np.int64)
        labels = np.array(["all"], object)
    is_concerned = np.zeros(len(labels), bool)
    for name, flag, result, is_result, accuracy in (
        ("specificity", "sp", "positive", is_positive, sp),
        ("sensitivity", "se", "negative", ~is_positive, se),
    ):
        shortfall = _shortfall(is_result, 1 - accuracy, group, len(labels))
        if shortfall is None:
            continue
        is_concerned |= shortfall.groups
        opening = "Only" if shortfall.is_overall else f"In {listed(labels[shortfall.groups])}, only"
        warn(
            "impossible_accuracy",
            f"{opening} {shortfall.n_results:,} of {shortfall.n_tests:,} first-stage tests were {result}, where false "
            f"{result}s alone would give about {shortfall.expected:,.0f}. That is too few for chance, so the {name} "
            "must be higher than stated, and the estimates and intervals that rest on it are wrong.",
            f"Check {flag}= (--{flag}), or estimate it from validation counts with gtorch.Estimate.",
        )
    return is_concerned


def _shortfall(is_result: Flags, error_rate: Floats, group: Integers, n_groups: int) -> _Shortfall | None:
    """Test all the tests together, and then each group."""
    overall_level = FALSE_ALARM_RATE if n_groups == 1 else FALSE_ALARM_RATE / 2
    is_overall = bool(_has_too_few(is_result, error_rate, np.zeros_like(group), 1, overall_level)[0])
    groups = np.full(n_groups, is_overall)
    if not is_overall and n_groups > 1:
        groups = _has_too_few(is_result, error_rate, group, n_groups, FALSE_ALARM_RATE / 2 / n_groups)
    if not groups.any():
        return None
    tests = groups[group]
    return _Shortfall(groups, is_overall, int(is_result[tests].sum()), int(tests.sum()), error_rate[tests].sum())


def _has_too_few(is_result: Flags, error_rate: Floats, group: Integers, n_groups: int, level: float) -> Flags:
    """Flag the groups in which so few results have a probability below `level`."""
    count = np.bincount(group, is_result, n_groups)
    mean = np.bincount(group, error_rate, n_groups)
    variance = np.bincount(group, error_rate * (1 - error_rate), n_groups)
    log_chance_of_none = np.bincount(group, np.log1p(-error_rate), n_groups)
    is_suspect = (count < mean - MIN_Z_SCORE * np.sqrt(variance)) & (log_chance_of_none < np.log(level))
    has_too_few = np.zeros(n_groups, bool)
    for suspect in np.flatnonzero(is_suspect):
        has_too_few[suspect] = lower_tail(int(count[suspect]), error_rate[group == suspect]) < level
    return has_too_few


def lower_tail(count: int, chances: Floats) -> float:
    """Return P(X ≤ count), where X is a sum of independent Bernoulli variables with these chances."""
    from scipy import special

    distribution = np.ones(1)
    for chance, n_tests in zip(*np.unique(chances, return_counts=True), strict=True):
        binomial = np.diff(special.bdtr(np.arange(min(count, n_tests) + 1), n_tests, chance), prepend=0)
        distribution = np.convolve(distribution, binomial)[: count + 1]
    return float(distribution.sum())
