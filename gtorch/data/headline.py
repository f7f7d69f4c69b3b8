"""The line or two with which every analysis starts: how many pools were read, how large, and how many positive."""

import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.data.records import Records

# More infections than this would make the headline a paragraph.
MAX_INFECTIONS_NAMED = 6


def counted(count: int, noun: str) -> str:
    """Return a count and its noun, as in "1 pool" or "1,200 pools"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def headline_of(records: Records) -> str:
    """Return such as "Read 412 pools of one specimen each; 37 are positive.", and then the same for any retests."""
    is_retest = records.is_retest()
    sizes = pool_sizes(records)
    if records.membership_count is None:
        n_specimens = int(records.membership_individual.max()) + 1
    else:
        n_specimens = round(sizes.sum())
    pools = f"{counted(len(sizes), 'pool')} of {_size_range(sizes)}"
    if sizes.max() > 1 and len(sizes) > 1:
        pools += f" ({n_specimens:,} in all)"
    headline = f"Read {pools}; {_outcomes(records, ~is_retest)}."
    if is_retest.any():
        retests = counted(int((is_retest & _is_first_of_run(records)).sum()), "individual retest")
        headline += f" Also {retests}; {_outcomes(records, is_retest)}."
    return headline


def pool_sizes(records: Records) -> Floats:
    """Return `(pool,)`: the specimens in each physical test that is no retest. An average need not be whole."""
    sizes = records.size if records.membership_count is None else records.membership_count
    return sizes[~records.is_retest() & _is_first_of_run(records)].astype(np.float64)


def _is_first_of_run(records: Records) -> Flags:
    """Flag one record of each physical test, which has a record for every infection that it reports."""
    if records.multiplex is None:
        return np.ones(len(records), bool)
    _, first_record = np.unique(records.multiplex.run, return_index=True)
    is_first = np.zeros(len(records), bool)
    is_first[first_record] = True
    return is_first


def size_text(size: float) -> str:
    """Return a pool's size, with a decimal if it is an average."""
    return f"{size:,.1f}".removesuffix(".0")


def _size_range(sizes: Floats) -> str:
    smallest = size_text(sizes.min())
    largest = size_text(sizes.max())
    if smallest != largest:
        return f"{smallest} to {largest} specimens"
    size = "one specimen" if largest == "1" else f"{largest} specimens"
    return f"{size} each" if len(sizes) > 1 else size


def _category_counts(records: Records, is_counted: Flags) -> str:
    """Return such as "the results are 'negative' (80), 'equivocal' (3) and 'positive' (17)"."""
    counts = np.bincount(records.result[is_counted].astype(np.int64), minlength=len(records.categories))
    clauses = [f"{name!r} ({count:,})" for name, count in zip(records.categories, counts, strict=True)]
    subject = "the results" if records.multiplex is None else "over all infections, the results"
    return f"{subject} are {', '.join(clauses[:-1])} and {clauses[-1]}"


def _outcomes(records: Records, is_counted: Flags) -> str:
    """Say how many of the flagged records are positive, or are in each category, or that they are readings."""
    if records.categories:
        return _category_counts(records, is_counted)
    is_binary = records.is_binary
    if not is_binary and np.isfinite(records.result).all():
        return "the results are readings"
    is_positive = is_counted & (records.result == 1 if is_binary else np.isfinite(records.result))

    def outcome(count: int) -> str:
        if is_binary:
            return f"{count:,} {'is' if count == 1 else 'are'} positive"
        return f"something was detected in {count:,}"

    if records.multiplex is None:
        return outcome(int(is_positive.sum()))
    names = records.multiplex.names
    counts = np.bincount(records.multiplex.infection[is_positive], minlength=len(names)).tolist()
    clauses = [f"{outcome(counts[0])} for {names[0]!r}"]
    for name, count in zip(names[1:MAX_INFECTIONS_NAMED], counts[1:], strict=False):
        clauses.append(f"{count:,} for {name!r}")
    if len(names) > MAX_INFECTIONS_NAMED:
        clauses.append(f"and so on for {len(names):,} infections")
    return ", ".join(clauses)
