"""`gtorch benchmark`: a device's answers and times beside the CPU's, as a Markdown table."""

import os
import platform
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Text, option
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import device_memory_errors, printable, require_count, require_one_of

if TYPE_CHECKING:
    import torch

    from gtorch.cli.device_checks import Outcome

# After this long, the remaining checks run on the fewest individuals, so that a slow machine still ends in good time.
FULL_SIZE_SECONDS = 75
DISAGREEMENT = 1


def benchmark(
    device: Annotated[str, option(None, "cuda, cuda:1, or cpu to set the CPU beside itself.", "NAME")] = "cuda",
    n: Annotated[int, option(None, "How many individuals the largest checks have.", "N", "--n")] = 100_000,
    only: Annotated[Text, option(None, "Run only these checks, named as in the table's first column.", "A,B")] = None,
) -> None:
    """Check a GPU's answers against the CPU's, and time both. It exits with 1 if any disagree."""
    from gtorch.cli.device_checks import CHECKS, FEWEST_INDIVIDUALS, TOLERANCE, run_check
    from gtorch.likelihood.numerics import resolve_device
    from gtorch.progress import progress

    require_count("--n", n, FEWEST_INDIVIDUALS)
    by_name = {check.name: check for check in CHECKS}
    names = parsing.names(only) or list(by_name)
    for name in names:
        require_one_of("check", name, by_name)
    with device_memory_errors():
        tested_device = resolve_device(device)

    outcomes = []
    start_time = time.monotonic()
    with progress("Benchmarking", len(names)) as advance, collect_diagnostics():  # they are about made-up data
        for name in names:
            has_time = time.monotonic() - start_time < FULL_SIZE_SECONDS
            outcomes.append(run_check(by_name[name], tested_device, n if has_time else FEWEST_INDIVIDUALS))
            advance(1)

    print(*_environment(tested_device), "", *_table(outcomes), "", sep="\n")
    for outcome in outcomes:
        if outcome.error:
            print(f"- {outcome.check.name}: {printable(outcome.error)}")
    n_agreeing = sum(outcome.agrees for outcome in outcomes)
    print(f"{n_agreeing} of {len(outcomes)} checks agree with the CPU, to {TOLERANCE:g}.")
    if n_agreeing < len(outcomes):
        raise typer.Exit(DISAGREEMENT)


def _table(outcomes: "list[Outcome]") -> list[str]:
    """Return the lines of a Markdown table, whose columns also line up as plain text."""
    rows = [["Check", "Work", "People", "CPU (s)", "Device (s)", "Times as fast", "Difference", "Answers"]]
    for outcome in outcomes:
        row = [outcome.check.name, outcome.check.description, f"{outcome.n:,}"]
        if outcome.error:
            row += ["", "", "", "", "FAILED"]
        else:
            row += [
                f"{outcome.cpu_seconds:.3f}",
                f"{outcome.device_seconds:.3f}",
                f"{outcome.cpu_seconds / outcome.device_seconds:.2f}",
                f"{outcome.difference:.0e}" if outcome.difference else "0",
                "agree" if outcome.agrees else "DISAGREE",
            ]
        rows.append(row)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]


def _environment(device: "torch.device") -> list[str]:
    """Return the versions and the hardware, as a Markdown list. It names neither the user nor the machine."""
    import numpy as np
    import torch

    lines = [
        f"- gtorch {gtorch.__version__}, PyTorch {torch.__version__}, NumPy {np.__version__}, "
        f"Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        f"- CPU: {_processor_name()}, {os.cpu_count()} logical cores, of which PyTorch may use "
        f"{torch.get_num_threads()}",
        f"- Device: {device}",
    ]
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        lines.append(f"- GPU: {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, {toolkit}")
    return lines


def _processor_name() -> str:
    with suppress(OSError):  # only Linux has this file, and there `platform` gives no more than the architecture
        model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
        if model:
            return model[1]
    return platform.processor() or "unknown"
