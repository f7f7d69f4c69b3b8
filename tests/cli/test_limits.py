"""Small inputs that ask for a great deal get their result, or a refusal, in seconds and in 4 GB."""

import subprocess
import sys
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")]


def stray(cell):
    def write(path):
        book = openpyxl.Workbook()
        book.active.append(["x", "result"])
        book.active.append([1, 0])
        book.active[cell] = "stray"
        book.save(path)

    return write


def five_gigabytes(path):
    packer = zlib.compressobj(wbits=31)
    path.write_bytes((packer.compress(b"0,1\n" * 2**24) + packer.flush()) * 80)


def many_cells(path):
    path.write_text(
        ",".join(f"c{place}" for place in range(5000)) + "\n" + ("0," * 4999 + "0\n") * 100 + "\n" * 200_000
    )


def table(path):
    rng, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame(rng.standard_normal((n, 26)), columns=list("abcdefghijklmnopqrstuvwxyz"))
    frame = frame.assign(**{f"bit{place}": rng.choice(["no", "yes"], n) for place in range(20)})
    frame.assign(one=np.arange(n) % 300, two=np.arange(n) // 10, result=frame["a"] + frame["z"] > 2).to_csv(path)


CASES = {
    "ALL100000": (stray("ALL100000"), "x", "as far as ALL100000"),
    "Z1048576": (stray("Z1048576"), "x", "as far as Z1048576"),
    "gzip": (five_gigabytes, "x", "more than 4 GiB"),
    "cells": (many_cells, "x", "536,870,912 cells"),
    "crossed": (table, "C(one) * C(two)", "more than 25,000 terms"),
    "spline": (table, "bs(x, df=100000)", "limits for bs"),
    "power": (table, "(a+b+c+d+e+f+g+h)**10", "255 terms"),
    "larger power": (table, f"({'+'.join('abcdefghijklmnopqrstuvwxyz')})**26", "more than 25,000 terms"),
    "product": (table, "*".join("abcdefghijklmnopqrstuvwxyz"), "more than 25,000 terms"),
    "eight factors": (table, ":".join(f"bit{place}" for place in range(8)), "255 terms"),
    "twenty factors": (table, ":".join(f"bit{place}" for place in range(20)), "cross 8 factors at most"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_huge_request_ends_quickly_under_a_memory_cap(case, tmp_path):
    write, formula, words = CASES[case]
    write(tmp_path / "input")
    # The cap on time is on the processor's, which a busy machine does not stretch.
    caps = "import resource as r; r.setrlimit(r.RLIMIT_AS, (4 * 10**9,) * 2); r.setrlimit(r.RLIMIT_CPU, (20, 20))"
    options = ["--formula", formula, "--lam", "1e6", "--method", "naive", "--se", "0.95", "--sp", "0.99"]
    command = [sys.executable, "-c", f"{caps}; from gtorch.cli import main; main()", "fit", tmp_path / "input"]
    done = subprocess.run([*command, *options], capture_output=True, text=True)
    assert done.returncode in (0, 2) and words in done.stdout + done.stderr, done.stderr
