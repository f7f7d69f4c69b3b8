"""The template's protocol keeps the contract."""

from gtorch_template import IndependentDetection

from gtorch.testing import check_protocol


def test_the_protocol_keeps_the_contract():
    assert "simulation agrees with the likelihood" in check_protocol(IndependentDetection())
