"""The distances by which a gate rules a side out."""

import torch
from torch.testing import assert_close

from tests.examples import tensor, uniform


def _gate(model):
    return model._fitted().fits[0].engine._whole.tree.split.gate


def test_the_reach_follows_the_sixteenth_point_without_its_kinks(step_model):
    gate = _gate(step_model)
    line = torch.linspace(0.1, 0.9, 4000).double()[:, None, None] * tensor([1.0, 0.7])
    values = gate.at(line, None)
    sixteenth = torch.cdist(values.places[:, 0], gate.places).sort().values[:, 15] ** 2
    reach = values.reach[:, 0]
    assert (reach / sixteenth).log().mean().abs() < 0.05
    assert reach.diff(n=2).abs().max() < sixteenth.diff(n=2).abs().max() / 10


def test_numpy_gives_the_probabilities_that_torch_does(step_model):
    gate, X = _gate(step_model), 1.4 * uniform(500, 1, 2) - 0.2
    assert_close(gate.marginals(X).log_probabilities, gate.at(X, None).log_probabilities)
