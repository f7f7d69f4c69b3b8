"""What a filter or a grouping does to the vector index's catch and trap nights. The figures are counted by hand."""

import pandas as pd
import pytest

import gtorch
from cases import PERFECT, close
from gtorch import GtorchWarning, PooledData
from gtorch.data import multiplex
from gtorch.data.pooled import sample_of
from gtorch.diagnostics import from_attributes

# Six trap nights, in which 70 pipiens and 60 vexans were caught.
TRAPS = pd.DataFrame(
    [
        (2023, "A", "light", "pipiens", "gravid", 20, "pos"),
        (2023, "A", "light", "pipiens", "unfed", 10, "neg"),
        (2023, "A", "light", "vexans", "unfed", 30, "neg"),
        (2023, "B", "bait", "pipiens", "gravid", 25, "neg"),
        (2023, "C", "light", "pipiens", "unfed", 15, None),
        (2023, "D", "bait", None, None, 0, None),
        (2024, "A", "light", "vexans", "unfed", 20, "neg"),
        (2024, "B", "bait", "vexans", "gravid", 10, "neg"),
    ],
    columns=["year", "trap", "lure", "species", "state", "size", "result"],
)


def index_of(data, by=None, collection=("year", "trap")):
    return gtorch.vector_index(data, "species", by, collection=collection, **PERFECT)


def pipiens_per_night(result):
    return result["per_night"].sel(species="pipiens").values


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (None, 70 / 6),
        ("species=pipiens", 70 / 6),
        ("species!=vexans", 70 / 6),
        ("state=gravid", 45 / 6),
        ("size>0", 70 / 6),
        ("result!=", 70 / 6),
        ("year=2023", 70 / 4),
        ("lure=light", 45 / 3),
        (["species=pipiens", "lure=light"], 45 / 3),
        (["lure=light", "state=gravid", "trap!=C"], 20 / 2),
    ],
)
@pytest.mark.parametrize("layout", ["pools", "counts"])
def test_only_a_condition_on_the_collections_leaves_out_nights(where, expected, layout):
    if layout == "pools":
        data = PooledData.from_pools(TRAPS, where=where)
    else:
        counts = TRAPS.assign(pools=1, result=TRAPS["result"].map({"pos": 1, "neg": 0}))
        data = PooledData.from_counts(counts, positives="result", where=where)
    result = index_of(data)
    close(pipiens_per_night(result), [expected])
    of_the_index = set(from_attributes(result.attrs)) - set(data.diagnostics)
    assert {diagnostic.code for diagnostic in of_the_index} <= {"no_negatives"}


def test_picking_a_species_gives_its_part_of_the_index_and_keeps_a_group_without_it():
    whole = index_of(PooledData.from_pools(TRAPS), "year", "trap").sel(species="pipiens")
    picked = index_of(PooledData.from_pools(TRAPS, where="species=pipiens"), "year", "trap")
    assert picked["species"].values.tolist() == ["pipiens"]
    close(picked["estimate"], [70 / 4 * whole["prevalence"][0].item(), 0])


def test_a_year_is_of_the_collection_even_if_the_traps_recur():
    close(pipiens_per_night(index_of(PooledData.from_pools(TRAPS, where="year=2023"), collection="trap")), [70 / 4])


def test_groups_of_species_share_their_nights():
    result = index_of(PooledData.from_pools(TRAPS, where="species=pipiens,vexans"), by="species")
    close(result["per_night"], [[70 / 6, 0], [0, 60 / 6]])


def test_a_grouping_that_splits_collections_draws_a_warning():
    with pytest.warns(GtorchWarning, match="'state' varies within a collection"):
        index_of(PooledData.from_pools(TRAPS), by="state")


def test_a_condition_that_may_be_on_either_draws_a_warning():
    table = TRAPS.drop(index=2).assign(kind=lambda rows: rows["species"].str[0]).dropna(subset="species")
    with pytest.warns(GtorchWarning, match="also separates the species"):
        index_of(PooledData.from_pools(table, where="kind=p"))


def test_a_control_well_that_was_left_out_is_no_trap_night():
    control = pd.DataFrame([{"year": 2023, "trap": "control", "size": 1, "result": "pos"}])
    data = PooledData.from_pools(pd.concat([TRAPS, control], ignore_index=True), where="species=pipiens")
    close(pipiens_per_night(index_of(data)), [70 / 6])


def test_one_of_several_infections_has_the_whole_catch():
    wide = TRAPS.rename(columns={"result": "wnv"}).assign(sle=["neg", "pos", "neg", *[None] * 5], vial=range(8))
    long = wide.melt([*TRAPS.columns[:-1], "vial"], var_name="agent", value_name="result")
    only_tested = long[(long["agent"] == "wnv") | long["result"].notna()]
    expected = index_of(PooledData.from_pools(wide, "sle"))
    close(pipiens_per_night(expected), [70 / 6])
    for data in (
        PooledData.from_pools(wide, ["wnv", "sle"]).only("sle"),
        PooledData.from_pools(long, infection="agent").only("sle"),
        PooledData.from_pools(only_tested, infection="agent", pool="vial").only("sle"),
        PooledData.from_pools(only_tested, infection="agent", where="agent=sle"),
        PooledData.from_pools(only_tested, pool="vial", where="agent=sle"),
    ):
        for name in ("per_night", "estimate", "upper"):
            close(index_of(data)[name], expected[name])


def test_pairing_two_infections_keeps_the_account_of_how_they_were_read():
    readings = {"size": [5, 5], "a": [31.0, 0], "b": [0, 28.5]}
    sample = sample_of(PooledData.from_pools(readings, ["a", "b"], readings=True, not_detected=0))
    assert multiplex.paired(sample).detections


def test_a_column_of_infections_does_not_go_with_a_column_for_each():
    data = PooledData.from_pools(TRAPS.assign(other="neg"), ["result", "other"], infection="species")
    assert data.infections == ("result", "other")
    assert "option_ignored" in [diagnostic.code for diagnostic in data.diagnostics]
