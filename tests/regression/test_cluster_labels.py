"""In a prediction, a cluster's label is matched as a factor's level is."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gtorch
from cases import close


@pytest.mark.parametrize(
    ("label", "spellings"),
    [("North Site {}", ["north site 3", " NORTH  Site 3 "]), ("{}", [3, 3.0, " 3", "3.0"])],
)
def test_another_spelling_gets_the_clusters_own_risk(label, spellings):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(6), 40)
    result = rng.random(240) < special.expit(np.array([-2, -1, -2, 1, 0, -1])[site])
    frame = pd.DataFrame({"site": [label.format(number) for number in site], "result": result.astype(int)})
    chosen = gtorch.fit(gtorch.PooledData.from_people(frame), "(1 | site)", lam=0, se=1, sp=1).at(0)

    def risk(spelling):
        return chosen.predict(pd.DataFrame({"site": [spelling]})).item()

    close([risk(spelling) for spelling in spellings], [risk(label.format(3))] * len(spellings))
    assert risk(label.format(3)) > risk(label.format(99)) + 0.1
