"""Small inputs that ask for a great deal get their result, or a refusal, in seconds and in 4 GB."""

import subprocess
import sys
import zlib
from functools import partial
from string import ascii_lowercase

import numpy as np
import openpyxl
import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")]


# The cap on time is on the processor's, which a busy machine does not stretch.
CAPPED_GTORCH = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from gtorch.cli import main
main()
"""


def workbook_with_stray_cell(cell, path):
    book = openpyxl.Workbook()
    book.active.append(["x", "result"])
    book.active.append([1, 0])
    book.active[cell] = "stray"
    book.save(path)


def gzip_of_five_gigabytes(path):
    compressor = zlib.compressobj(wbits=31)
    member_of_64_mib = compressor.compress(b"0,1\n" * 2**24) + compressor.flush()
    path.write_bytes(member_of_64_mib * 80)


def wide_table_with_blank_lines(path):
    header = ",".join(f"c{column}" for column in range(5000)) + "\n"
    row = ",".join(["0"] * 5000) + "\n"
    path.write_text(header + row * 100 + "\n" * 200_000)


def covariate_table(path):
    """The numeric columns a to z, 20 binary factors, and two factors of 300 levels."""
    rng = np.random.default_rng(0)
    n = 3000
    frame = pd.DataFrame(rng.standard_normal((n, 26)), columns=list(ascii_lowercase))
    for bit in range(20):
        frame[f"bit{bit}"] = rng.choice(["no", "yes"], n)
    frame["one"] = np.arange(n) % 300
    frame["two"] = np.arange(n) // 10
    frame["result"] = frame["a"] + frame["z"] > 2
    frame.to_csv(path)


def interaction_of_bits(n_factors):
    return ":".join(f"bit{bit}" for bit in range(n_factors))


# What writes the input, the formula, and words that the output must hold.
CASES = {
    "ALL100000": (partial(workbook_with_stray_cell, "ALL100000"), "x", "as far as ALL100000"),
    "Z1048576": (partial(workbook_with_stray_cell, "Z1048576"), "x", "as far as Z1048576"),
    "gzip": (gzip_of_five_gigabytes, "x", "more than 4 GiB"),
    "cells": (wide_table_with_blank_lines, "x", "536,870,912 cells"),
    "crossed": (covariate_table, "C(one) * C(two)", "more than 25,000 terms"),
    "spline": (covariate_table, "bs(x, df=100000)", "limits for bs"),
    "power": (covariate_table, "(a+b+c+d+e+f+g+h)**10", "255 terms"),
    "larger power": (covariate_table, f"({'+'.join(ascii_lowercase)})**26", "more than 25,000 terms"),
    "product": (covariate_table, "*".join(ascii_lowercase), "more than 25,000 terms"),
    "eight factors": (covariate_table, interaction_of_bits(8), "255 terms"),
    "twenty factors": (covariate_table, interaction_of_bits(20), "cross 8 factors at most"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_huge_request_ends_quickly_under_a_memory_cap(case, tmp_path):
    write_input, formula, expected_words = CASES[case]
    write_input(tmp_path / "input")
    flags = ["--formula", formula, "--lam", "1e6", "--method", "naive", "--se", "0.95", "--sp", "0.99"]
    command = [sys.executable, "-c", CAPPED_GTORCH, "fit", tmp_path / "input", *flags]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode in (0, 2), process.stderr
    assert expected_words in process.stdout + process.stderr
