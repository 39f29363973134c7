"""BoFire's page, against the real library. ``make test-bofire`` installs it."""

from pathlib import Path

import pytest

from gpytorch_jump import JumpGP
from tests.examples import code_of


def test_a_campaign_finds_the_best_solvent_with_a_jump_gp():
    pytest.importorskip("bofire")
    names = {"__name__": __name__}
    exec("\n".join(code_of(Path(__file__).parents[1] / "docs/bofire.md")), names)
    experiments = names["strategy"].experiments
    assert isinstance(names["model"], JumpGP)
    assert experiments.solvent[experiments.y.idxmax()] == "water"
