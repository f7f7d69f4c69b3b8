"""An interval excludes 0 exactly when its p-value is below α, even where the score test is irregular."""

import numpy as np
import pandas as pd
import pytest
from recoding_cases import ACCURACY, VARIANTS, disagreements, pooled
from scipy import special

import gtorch
from cases import close
from gtorch.selective.methods.score.irregular import IrregularTest
from gtorch.selective.methods.score.nodes import NODES, ScoreValues

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "variant"), list(enumerate(VARIANTS)))
def test_intervals_agree_with_p_values_across_options(seed, variant):
    at_odds, n_intervals = disagreements(variant, seed)
    assert n_intervals > 0
    assert at_odds.empty, at_odds


@pytest.fixture(scope="module")
def few_positives():
    """A rare exposure in pools of 50. Its score changes sharply between the nodes on each side of 0."""
    rng = np.random.default_rng(103)
    frame = pd.DataFrame(rng.normal(size=(6000, 4)), columns=["age", "exposed", "noise", "more_noise"])
    frame["exposed"] = (rng.random(6000) < 0.15).astype(float)
    pool = np.arange(6000) // 50
    holds_positive = np.bincount(pool, rng.random(6000) < special.expit(-6.5 + 0.6 * frame["age"])) > 0
    result = rng.random(120) < np.where(holds_positive, 0.95, 0.01)
    return gtorch.fit(pooled(frame.assign(pool=pool, result=result[pool].astype(int))), **ACCURACY).choose("aic")


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.99])
def test_with_few_positives_they_agree_and_no_interval_is_empty(few_positives, level):
    table = few_positives.table("score", level=level)
    assert list((table["lower"] > 0) | (table["upper"] < 0)) == list(table["p_value"] < 1 - level)
    assert (table["lower"] < table["upper"]).all()


def test_at_the_level_of_its_p_value_an_interval_ends_at_zero(few_positives):
    p_value = few_positives.table("score").set_index("term").loc["exposed", "p_value"]
    table = few_positives.table("score", level=1 - 1.0001 * p_value).set_index("term")
    close(table.loc["exposed", "lower"], 0, 0.02)


def with_log_odds(curve):
    """Return the test that rejects where this cubic in the offset is beyond ±1."""
    flat = np.zeros((1, len(NODES)))
    values = ScoreValues.of(curve(NODES)[None], flat, flat)
    return IrregularTest(None, values, lambda values: values.z, critical=1.0, refits=False)


def test_an_accepted_zero_beyond_the_first_crossing_is_taken_in():
    curve = np.polynomial.Polynomial.fromroots([-3, -2, -1]) / 10 - 1  # accepted from −3 to −2, and from −1 up
    limits = with_log_odds(curve).limits(-1.0, 0.2, 0.8, null=-2.5, at_null=curve(-2.5))
    close(limits, [-3, 0.8], 1e-3)


def test_a_rejected_zero_between_two_nodes_is_left_out():
    curve = np.polynomial.Polynomial.fromroots([-3, -0.8, -0.4]) - 1  # rejected from −0.8 to −0.4
    limits = with_log_odds(curve).limits(-3.0, 0.0, 0.3, null=-0.6, at_null=curve(-0.6))
    close(limits, [-0.4, 0.3], 1e-3)
