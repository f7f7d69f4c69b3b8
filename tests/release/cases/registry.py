"""The list of cases, and where their record is kept."""

from pathlib import Path

RELEASE_FOLDER = Path(__file__).resolve().parent.parent / "3d76997"
RECORD_FILE = RELEASE_FOLDER / "record.json.gz"
CASES = {}


def case(function):
    """Make this function a case, under its name."""
    assert function.__name__ not in CASES, f"Two cases are named {function.__name__}."
    CASES[function.__name__] = function
    return function
