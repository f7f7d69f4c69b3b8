"""Numbers as a reader wants them."""

import math


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0 or 10 ** (digits - 1) <= abs(value) < 1e5:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if 1e-4 <= abs(value) < 1e5 else f"{value:.1e}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Three digits, or as many more as it takes to show a narrow interval."""
    if math.isnan(estimate) and math.isnan(lower) and math.isnan(upper):
        return "–"
    narrow = abs(estimate) / (upper - lower) if upper > lower and math.isfinite(estimate) else 0.0
    digits = min(max(math.ceil(math.log10(min(max(narrow, 1.0), 1e9))) + 2, 3), 7)
    return f"{number(estimate, digits)} ({number(lower, digits)} to {number(upper, digits)})"


def p_text(value: float) -> str:
    return "–" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
