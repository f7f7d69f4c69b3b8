"""An Se or Sp of 0 is refused, and not taken for one that was left out."""

import pytest

import gtorch


@pytest.mark.parametrize("name", ["se", "sp"])
def test_checking_a_protocol_does_not_replace_an_accuracy_of_zero(name):
    with pytest.raises(gtorch.GtorchError, match=f"(?i){name}"):
        gtorch.testing.check_protocol("individual", **{name: 0})
