"""A user's boundary of a known form."""

import functools

import pytest
import torch
from botorch.models.transforms.input import Log10, Normalize
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import NormalPrior, UniformPrior
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary, PolynomialBoundary
from tests.examples import Circle, margin, normal, step_data, tensor, uniform

pytestmark = pytest.mark.slow

POINTS = uniform(2000, 2, seed=99)


def disc(X, height=5, stretch=1.0):
    is_inside = ((X - 0.5) * tensor([stretch, 1 / stretch])).norm(dim=-1) < 0.3
    return torch.sin(4 * X[:, 0]) + X[:, 1] + height * is_inside


def disc_data(n=80, seed=0, **shape):
    X = uniform(n, 2, seed=seed)
    return X, disc(X, **shape) + 0.05 * normal(n, seed=seed + 100)


def errors(model, points=POINTS, **shape):
    return (model.predict(points).median - disc(POINTS, **shape)).abs()


def wrong_sides(model, **shape):
    """How many points get the wrong side, and how many the model expects to."""
    expected = (1 - model.predict(POINTS).side_probability).sum()
    return torch.stack([(errors(model, **shape) > 2.5).sum(), expected])


@functools.cache
def error_of_the_default(seed):
    return errors(JumpGP(*disc_data(seed=seed)).fit()).mean()


@functools.cache
def circle_in_unit_inputs():
    return JumpGP(*disc_data(), boundary=Circle()).fit().boundary


@pytest.mark.parametrize("is_free", [False, True])
def test_a_disc_is_found_with_calibrated_doubt_and_beats_the_default(is_free):
    ours, default, wrong = 0, 0, 0
    for seed in range(6):
        circle, data = Circle(0.2), disc_data(seed=seed)
        circle.middle.requires_grad_(is_free)
        model = JumpGP(*data, boundary=circle).fit()
        assert model.boundary.radius.item() == pytest.approx(0.3, abs=0.02)
        assert circle.radius == 0.2 and torch.equal(model.boundary.middle, circle.middle) != is_free
        ours, wrong = ours + errors(model).mean(), wrong + wrong_sides(model)
        default += error_of_the_default(seed)
    assert ours < 0.9 * default
    assert 0.5 < wrong[0] / wrong[1] < 2


@pytest.mark.parametrize(
    "start",
    [{"sign": -1}, {"radius": 2.0}, {"middle": (0.1, 0.9)}, {"radius": 0.0, "middle": (3, 3)}],
)
def test_a_poor_start_or_the_other_orientation_finds_it_too(start):
    boundary = JumpGP(*disc_data(seed=1), boundary=Circle(**start)).fit().boundary
    assert [boundary.radius.item(), *boundary.middle.tolist()] == pytest.approx(
        [0.3, 0.5, 0.5], abs=0.02
    )


@pytest.mark.parametrize(
    ("scale", "shift", "transform"),
    [
        (1e-6, 0, None),
        (100, 1.7e9, None),
        (1e8, -5e7, None),
        (100, 300, Normalize(2)),
        (100, 50, Log10([0, 1])),
    ],
)
def test_it_is_in_the_users_units(scale, shift, transform):
    (X, y), circle = disc_data(), Circle(0.2 * scale, (0.5 * scale + shift,) * 2)
    model = JumpGP(X * scale + shift, y, input_transform=transform, boundary=circle).fit()
    plain = circle_in_unit_inputs()
    assert_close(model.boundary.radius / scale, plain.radius, atol=2e-3, rtol=0)
    assert_close((model.boundary.middle - shift) / scale, plain.middle, atol=2e-3, rtol=0)
    assert errors(model, POINTS * scale + shift).mean() < 0.1


@pytest.mark.parametrize(
    ("rule", "radius"),
    [
        (NormalPrior(0.28, 1e-4), 0.28),
        (NormalPrior(0.2, 0.1), 0.3),
        (UniformPrior(0.25, 0.28), 0.28),
        (Interval(0.1, 0.28, transform=None), 0.28),
    ],
)
def test_priors_and_constraints_hold(rule, radius):
    circle = Circle()
    if isinstance(rule, Interval):
        circle.register_constraint("radius", rule)
    else:
        circle.register_prior("radius_prior", rule, "radius")
    model = JumpGP(*disc_data(), boundary=circle).fit()
    assert model.boundary.radius.item() == pytest.approx(radius, abs=0.008)


def test_with_nothing_to_learn_every_side_is_right():
    model = JumpGP(*disc_data(), boundary=Circle(0.3).requires_grad_(False)).fit()
    assert model.boundary.radius == 0.3 and errors(model).max() < 0.5


def test_polynomials_need_no_start():
    line = JumpGP(*step_data(80), boundary=LinearBoundary(2)).fit().boundary
    assert (line(POINTS) * margin(POINTS)).sign().mean().abs() > 0.95
    assert wrong_sides(JumpGP(*disc_data(), boundary=PolynomialBoundary(2)).fit())[0] < 60


@pytest.mark.parametrize(("boundary", "stretch"), [(Circle(), 1.15), (LinearBoundary(2), 1.0)])
def test_a_wrong_form_shows_as_doubt(boundary, stretch):
    model = JumpGP(*disc_data(200, stretch=stretch), boundary=boundary).fit()
    wrong, expected = wrong_sides(model, stretch=stretch)
    assert 0.5 < wrong / expected < 2


def test_with_no_jump_nothing_is_split():
    model = JumpGP(*disc_data(height=0), boundary=Circle()).fit()
    assert model.predict(POINTS).split_probability.max() < 0.2
    assert errors(model, height=0).mean() < 0.03


def test_thousands_of_rows_all_have_a_say():
    boundary = JumpGP(*disc_data(3000), boundary=Circle()).fit().boundary
    assert boundary.radius.item() == pytest.approx(0.3, abs=5e-4)


def test_with_a_kernel_of_the_users_and_in_float32():
    X, y = (part.float() for part in disc_data())
    model = JumpGP(X, y, boundary=Circle(), covar_module=ScaleKernel(RBFKernel())).fit()
    assert errors(model, POINTS.float()).mean() < 0.1
    assert model.boundary(X).shape == (80,)
    assert isinstance(model.local_model(X[0]).covar_module.boundary, Circle)
