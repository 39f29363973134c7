"""BoTorch's transforms."""

from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Cliff
from tests.examples import uniform

X = uniform(25, 2)


Y = Cliff(negate=True)(X).unsqueeze(-1)


def test_switching_modes_and_refitting_change_nothing():
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    model, points = JumpGP(50 * X, 9 * Y, **transforms).fit(), 80 * uniform(4, 2)
    expected = model.posterior(points).mean
    for change in (model.train, model.eval, model.train, model.fit):
        assert_close(change().posterior(points).mean, expected)
        assert_close(model.train_inputs[0], 50 * X)


def test_targets_and_given_noise_are_in_single_task_gps_units():
    ours, theirs = (
        cls(X, 9 * Y, outcome_transform=Standardize(1)) for cls in (JumpGP, SingleTaskGP)
    )
    assert_close(ours.fit().train_targets, theirs.train_targets)
    ours, theirs = (
        m.posterior(X, observation_noise=uniform(25, 1)).variance - m.posterior(X).variance
        for m in (ours, theirs)
    )
    assert_close(ours, theirs)
