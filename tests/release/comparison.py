"""What counts as a difference from the record. Anything that has only been added does not."""

import math

from release.flattening import PRESENT

# A fit stops at a KKT residual of 1e-7, and an interval's far end magnifies that.
RELATIVE_TOLERANCE = 1e-5
ABSOLUTE_TOLERANCE = 1e-6


def differences(case_name, recorded, current, corrected):
    """One line for each recorded key that is gone or has changed, unless it is among the `corrected`."""
    lines = []
    for key, recorded_value in recorded.items():
        full_key = f"{case_name}/{key}"
        if any(covers(correction, full_key) for correction in corrected):
            continue
        if key not in current:
            lines.append(f"{full_key} is gone")
        elif change := first_change(recorded_value, current[key]):
            lines.append(f"{full_key}{change}")
    return lines


def covers(correction, full_key):
    return full_key == correction or full_key.startswith(f"{correction}/")


def first_change(recorded, current):
    """Where and how two values first differ, or None if they agree."""
    if recorded == PRESENT:
        return None
    if isinstance(recorded, list) and isinstance(current, list):
        if len(recorded) != len(current):
            return f": had {len(recorded)} entries, now has {len(current)}"
        for index, recorded_item in enumerate(recorded):
            if change := first_change(recorded_item, current[index]):
                return f"[{index}]{change}"
        return None
    return None if same_value(recorded, current) else f": was {recorded!r:.200}, is now {current!r:.200}"


def same_value(recorded, current):
    if not (isinstance(recorded, float) and isinstance(current, int | float)):
        return recorded == current
    if math.isnan(recorded):
        return math.isnan(current)
    return math.isclose(recorded, current, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)


def new_requirements(recorded, current):
    """Parameters and flags that a recorded call or command did not have, and that must now be given."""
    recorded_owners = {key.split("/")[0] for key in recorded}
    return [
        f"{key} is new"
        for key, value in current.items()
        if key.endswith("/required") and value and key not in recorded and key.split("/")[0] in recorded_owners
    ]
