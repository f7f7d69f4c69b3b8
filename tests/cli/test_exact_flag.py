"""`interval="exact"`, from Python and from the command line, and where it is refused."""

from pathlib import Path

import pandas as pd
import pytest

import gtorch
from cases import load, run
from gtorch.errors import GtorchError

FILE = Path(__file__).parents[1] / "files" / "reading" / "exact_interval.csv"
EXACT = {"se": 1, "sp": 1, "interval": "exact"}


def sites():
    return gtorch.PooledData.from_counts(pd.DataFrame({"site": ["a", "b"], "size": 10, "pools": 900, "positives": 2}))


def test_the_command_gives_the_exact_interval_and_names_it(capsys, tmp_path):
    flags = "--pools pools --positives positives --size size --se 1 --sp 1 --interval exact"
    printed = run(capsys, "prevalence", FILE, *flags.split(), "--out", tmp_path / "out.csv")
    assert "exact intervals" in str(printed)
    limits = pd.read_csv(tmp_path / "out.csv").loc[0, ["lower", "upper"]]
    assert limits.tolist() == pytest.approx([0.000684079, 0.0205692], rel=1e-5)


def test_an_empty_interval_gives_way_to_the_profile_one():
    result = gtorch.prevalence(sites(), se=1, sp=0.9, interval="exact")
    assert "no prevalence passes the exact test" in str(result.attrs["warnings"])
    assert result["upper"].item() == gtorch.prevalence(sites(), se=1, sp=0.9)["upper"].item()


@pytest.mark.parametrize(
    "analyse",
    [
        lambda: gtorch.prevalence(sites(), cluster="site", **EXACT),
        lambda: gtorch.prevalence(sites(), se=gtorch.Estimate(), sp=1, interval="exact"),
        lambda: gtorch.prevalence(load("dorfman"), se=0.95, sp=0.98, interval="exact"),
        lambda: gtorch.prevalence(load("overlap"), se=0.95, sp=0.98, interval="exact"),
        lambda: gtorch.prevalence_difference(sites(), "site", **EXACT),
        lambda: gtorch.vector_index(sites(), "site", **EXACT),
    ],
    ids=["cluster", "estimated", "retests", "overlap", "difference", "index"],
)
def test_it_is_refused_by_name_where_it_does_not_exist(analyse):
    with pytest.raises(GtorchError, match="interval='exact'"):
        analyse()
