"""The shortcut for the blocks of nested pools, against a search of the graph."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from gtorch.data.descriptions import by_number
from gtorch.data.records import Records


def test_blocks_are_the_connected_components_in_order_of_their_first_members():
    rng = np.random.default_rng(0)
    for _ in range(200):
        pool = rng.integers(4, size=9)
        is_member = [pool == number for number in np.unique(pool)]
        is_member += [np.isin(range(9), rng.integers(9, size=rng.integers(1, 3))) for _ in range(rng.integers(3))]
        is_member = rng.permutation(is_member)
        records = Records.of_assay(*np.nonzero(is_member), np.zeros(len(is_member)), "pool", by_number)
        _, expected = connected_components(is_member.T @ is_member, directed=False)
        np.testing.assert_array_equal(records.blocks(9), expected)
