"""The NumPy mixture of one tree, against the same mixture through autograd."""

import pytest
import torch

from gpytorch_jump import JumpGP
from tests.examples import uniform


def _noise(X):
    return torch.randn(len(X), generator=torch.Generator().manual_seed(1)).double()


def _with_a_switch_and_a_category(X):
    X = torch.stack([X[:, 0], X[:, 1].round(), (3 * X[:, 2]).floor()], 1)
    return X, X.sum(1).sin() + 6 * (X[:, 0] > 0.5) + 0.05 * _noise(X), {"cat_dims": [2]}


CASES = {
    "smooth": lambda X: (X, (4 * X).sin().sum(1) + 0.05 * _noise(X), {}),
    "rough": lambda X: (X, (X - 0.5).abs().sum(1), {}),
    "skewed": lambda X: (X, (4 * X[:, 0] + X[:, 1] + 0.3 * _noise(X)).exp(), {}),
    "uneven noise": lambda X: (X, X[:, 1] + (0.01 + X[:, 0] ** 4) * _noise(X), {}),
    "stairs": lambda X: (X, 5 * (3 * X[:, 0]).floor() + X[:, 1] + 0.05 * _noise(X), {}),
    "penalty": lambda X: (X, X.sum(1).sin().where(X[:, 0] < 0.7, 1e9), {}),
    "ties": lambda X: (X, (3 + (3 * X).sin().sum(1)) * (_noise(X) > -0.5), {}),
    "mixed inputs": _with_a_switch_and_a_category,
}


@pytest.fixture(scope="module", params=CASES)
def engine(request):
    X, y, options = CASES[request.param](uniform(90, 3))
    return JumpGP(X, y, **options).fit()._fitted().fits[0].engine


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 4])
def test_every_field_and_its_gradient_match_autograd(engine, q):
    dim = engine.data.X.shape[1]
    X = (1.2 * uniform(12 * q, dim, seed=5) - 0.1).view(12, q, dim).requires_grad_()
    fast, plain = engine.mixture(X), engine._mixture(X)
    assert fast.means.grad_fn.name() == "_NodeBackward"
    for name, expected in vars(plain).items():
        actual = getattr(fast, name)
        torch.testing.assert_close(actual, expected, rtol=1e-5, atol=1e-7, msg=name)
        if name == "log_weights":
            actual, expected = actual.exp(), expected.exp()
        direction = torch.randn_like(expected)
        ours, theirs = (
            torch.autograd.grad((each * direction).sum() + 0 * X.sum(), X, retain_graph=True)[0]
            for each in (actual, expected)
        )
        assert (ours - theirs).abs().max() <= 1e-4 * theirs.abs().max() + 1e-7, name


def test_other_kinds_of_derivative_agree():
    model = JumpGP(*CASES["smooth"](uniform(40, 2))[:2]).fit()

    def mean(X):
        return model.posterior(X).mean.flatten()

    X, functional = uniform(3, 2, seed=5), torch.autograd.functional
    jacobian = functional.jacobian(mean, X)
    torch.testing.assert_close(functional.jacobian(mean, X, vectorize=True), jacobian)
    torch.testing.assert_close(torch.func.jacrev(mean)(X), jacobian)
    step = 1e-4 * torch.randn_like(X)
    above, below = (functional.jacobian(mean, X + sign * step).sum(0) for sign in (1, -1))
    bend = functional.vhp(lambda X: mean(X).sum(), X, step)[1]
    torch.testing.assert_close(bend, (above - below) / 2, rtol=1e-2, atol=1e-7)


def test_marginals_without_gradients_match_those_with(engine):
    X = uniform(300, engine.data.X.shape[1], seed=5).unsqueeze(1)
    plain = engine._mixture(X.clone().requires_grad_())
    torch.testing.assert_close(vars(engine.mixture(X)), vars(plain), rtol=1e-5, atol=1e-7)


def test_a_side_predicts_many_points_from_a_low_rank_as_from_all_its_rows():
    X, points = uniform(250, 2), uniform(1000, 2, seed=5).numpy()
    model = JumpGP(X, 2 + (3 * X).sin().prod(1) + 0.1 * _noise(X)).fit()
    side = model._fitted().fits[0].engine._whole.tree.unsplit
    assert len(side._compressed.X) < 125
    for rough, exact in zip(
        side.marginals(points, among=1000), side.marginals(points), strict=True
    ):
        assert rough == pytest.approx(exact, rel=1e-4, abs=1e-7)
