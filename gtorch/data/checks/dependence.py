"""Noticing that a column which looks like a site explains the residuals."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats, Integers
from gtorch.data.sample import Sample

SITE = re.compile(
    r"site|clinic|village|trap|cluster|hospital|school|farm|herd|flock|house|ward|cent(er|re)|facility|location|"
    r"station|community|district|county|town|city|practice|roost|colony|plot|zone|region|barn|camp|prison"
)
LEAST_SITES, LEAST_UNNAMED = 5, 12
FALSE_ALARMS = 0.005


def _candidates(sample: Sample, used: Collection[str]) -> dict[str, Integers]:
    """Columns with a site's name, and text of any name with many values."""
    found = {}
    for name, dtype in sample.people.dtypes.items():
        named = bool(SITE.search(name.lower()))
        if name not in used and (named or dtype.kind == "O"):
            codes, levels = pd.factorize(sample.people.frame[name], use_na_sentinel=False)
            if (LEAST_SITES if named else LEAST_UNNAMED) <= len(levels) <= len(codes) / 2:
                found[name] = codes
    return found


def excess(residuals: Floats, code: Integers, block: Integers) -> tuple[float, float]:
    """How many times too large the clusters' squared sums of residuals are, and the p-value of that.

    The sums' parts from different blocks are independent, unless there is clustering. The law is Satterthwaite's χ².
    """
    cells, cell = np.unique(block * (code.max() + 1) + code, return_inverse=True)
    parts, owner = np.bincount(cell, residuals), cells % (code.max() + 1)
    squares = np.bincount(owner, parts**2)
    variance = 2 * ((squares**2).sum() - (parts**4).sum())
    if not variance > 1e-9 * squares.sum() ** 2:
        return 1.0, 1.0
    ratio, freedom = (np.bincount(owner, parts) ** 2).sum() / squares.sum(), 2 * squares.sum() ** 2 / variance
    if (ratio - 1) * np.sqrt(freedom / 2) < 2:  # plainly chance, which spares importing SciPy
        return float(ratio), 1.0
    from scipy import special

    # The skewness is taken from the clusters' sizes, which errs toward silence.
    fewest = min(freedom, squares.sum() ** 2 / (squares**2).sum())
    return float(ratio), float(special.chdtrc(fewest, max(0.0, fewest + (ratio - 1) * np.sqrt(freedom * fewest))))


def ignored_clusters(
    sample: Sample, used: Collection[str], residuals: Callable[[], Floats], group: Integers | None = None
) -> str | None:
    """A notice, without its full stop; or None. `residuals` gives them by row of people.

    Where each `group` is estimated apart, only clustering within a group matters.
    """
    candidates = _candidates(sample, used)
    if not candidates:
        return None
    values = residuals()
    if group is not None:
        candidates = {name: pd.factorize(group * (code.max() + 1) + code)[0] for name, code in candidates.items()}
    tested = {name: excess(values, code, sample.block) for name, code in candidates.items()}
    found = [name for name, (_, p_value) in tested.items() if p_value < FALSE_ALARMS / len(tested)]
    if not found:
        return None
    name = max(found, key=lambda own: (bool(SITE.search(own.lower())), tested[own][0]))
    return (
        f"Results are more alike within each {name!r} than chance allows, and the intervals ignore that: some may be "
        f"{np.sqrt(tested[name][0]):.1f} times too narrow. Use cluster={name!r} (--cluster)"
    )
