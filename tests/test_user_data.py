"""Data as people have it."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import PeriodicKernel
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import MODELS, clear_of_step, margin, normal, step, step_data, tensor, uniform

# The Nile's yearly flow at Aswan, 1871 to 1970, in 10⁸ m³ (Cobb 1978, Biometrika 65; public data).
NILE = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100
1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456
824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822
1010 771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975 815
1020 906 901 1170 912 746 919 718 714 740
"""


def read_only(values):
    array = values.numpy().copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        lambda values: values.flip(0).numpy()[::-1],
        lambda values: values.numpy().astype(">f8"),
        lambda values: values.tolist(),
        lambda values: values.squeeze(-1),
        lambda values: values.clone().requires_grad_(),
        lambda values: pd.DataFrame(values.numpy()).squeeze(axis=1),
        lambda values: pd.DataFrame(values.numpy()).convert_dtypes(),
    ],
)
def test_every_container_gives_the_same_answer(convert, step_model):
    model, points = JumpGP(*map(convert, step_data(80))).fit(), uniform(5, 2)
    assert_close(model.predict(convert(points)).mean, step_model.predict(points).mean)


def test_integers_and_a_plain_vector():
    model = JumpGP(list(range(20)), [0] * 10 + [7] * 10).fit()
    assert_close(model.predict(np.array([3, 15])).median, tensor([0, 7]), atol=1e-3, rtol=0)
    assert model.predict(4).mean.shape == (1,)


def test_frames_are_matched_by_name(step_model):
    (X, Y), points = step_data(80), uniform(5, 2)
    model = JumpGP(pd.DataFrame(X.numpy(), columns=["heat", "time"]), Y).fit()
    frame = pd.DataFrame({"note": "text", "time": points[:, 1], "heat": points[:, 0]})
    assert_close(model.predict(frame).mean, step_model.predict(points).mean)
    assert_close(model.predict(frame.iloc[2]).mean, step_model.predict(points[2]).mean)
    with pytest.raises(ValueError, match=r"lacks .*'time'"):
        model.predict(frame.drop(columns="time"))
    with pytest.raises(TypeError, match="Column 'heat' of X is not numeric"):
        model.predict(frame.assign(heat="1.5"))
    with pytest.raises(ValueError, match="different orders"):
        JumpGP(frame[["time"]], frame["heat"].sort_values())


def test_the_model_and_the_caller_keep_their_own_data():
    X, Y = step_data(40)
    model = JumpGP(X, Y, input_transform=Normalize(2), outcome_transform=Standardize(1))
    expected = model.fit().predict(uniform(3, 2)).mean
    assert_close((X, Y), step_data(40), atol=0, rtol=0)
    X.zero_(), Y.zero_()
    assert_close(model.fit().predict(uniform(3, 2)).mean, expected)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("y_scale", "y_shift"), [(1e-9, 0), (1e12, 0), (1, 1e7)])
@pytest.mark.parametrize("stock_transforms", [False, True])
def test_units_change_nothing_but_the_units(name, y_scale, y_shift, stock_transforms):
    (X, Y), points = step_data(60), uniform(10, 2)
    scale, shift = tensor([1e6, 1e-10]), tensor([1.7e9, 0])
    transforms = (None, Standardize(1), Normalize(2)) if stock_transforms else ()
    model = MODELS[name](X * scale + shift, Y * y_scale + y_shift, *transforms).fit()
    scaled, plain = model.predict(points * scale + shift), MODELS[name](X, Y).fit().predict(points)
    assert_close((scaled.mean - y_shift) / y_scale, plain.mean, atol=1e-4, rtol=0)
    assert_close(scaled.variance / y_scale**2, plain.variance, atol=0, rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_float32(name):
    X, Y = (part.float() for part in step_data(80))
    points = clear_of_step(20, 0.3).float()
    model = MODELS[name](X, Y).fit()
    assert (
        model.posterior(points).rsample().dtype == model.predict(points).mean.dtype == torch.float32
    )
    assert (model.predict(points).median - step(points)).abs().median() < 0.2


def awkward_designs():
    ticks, X = torch.linspace(0, 1, 9).double(), uniform(60, 2)
    return {
        "repeated": torch.cat([X, X[:1].expand(300, 2)]),
        "grid": torch.cartesian_prod(ticks, ticks),
        "line": X[:, :1].expand(60, 2),
        "constant column": X * tensor([1, 0]) + tensor([0, 0.4]),
        "one place": X[:1].expand(30, 2),
        **{f"{n} rows": X[:n] for n in (1, 2, 3, 10)},
    }


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("design", awkward_designs())
def test_awkward_designs(name, design):
    X = awkward_designs()[design]
    model = MODELS[name](X, step(X)).fit()
    points = torch.cat([X[:20], uniform(5, 2), tensor([[1e4, -1e4], [1e200, 0]])]).requires_grad_()
    prediction = model.predict(points)
    assert prediction.mean.isfinite().all() and (prediction.variance > 0).all()
    assert torch.autograd.grad(model.posterior(points).rsample().sum(), points)[0].isfinite().all()
    if name in ("bayes", "blended") and len(X) >= 10:
        assert_close(prediction.median[: len(X[:20])], step(X[:20]), atol=0.1, rtol=0)
    assert model.predict(torch.empty(0, 2)).quantile(0.9).shape == (0,)
    assert model.predict([]).variance.shape == model.posterior(X[:0]).mean.shape[:1] == (0,)


def test_a_much_repeated_point_teaches_the_noise_and_crowds_out_nothing():
    X, points = awkward_designs()["repeated"], clear_of_step(40, 0.15)
    model = JumpGP(X, step(X) + 0.1 * normal(len(X)), num_neighbors=40).fit()
    assert (model.predict(points).median - step(points)).abs().mean() < 0.12
    at_repeat = (model.predict(X[0], noise).variance.sqrt().item() for noise in (False, True))
    assert list(at_repeat) == pytest.approx([0.1 / 300**0.5, 0.1], rel=0.3)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("level", [0.0, -3e11])
def test_constant_response(name, level):
    prediction = MODELS[name](uniform(40, 2), [level] * 40).fit().predict(uniform(5, 2, seed=3))
    assert_close(prediction.mean, torch.full((5,), level, dtype=torch.float64))
    assert (prediction.variance > 0).all() and not prediction.split_probability.any()


@pytest.mark.parametrize("height", [0.0, 0.5])
def test_a_plateau_of_exact_zeros(height):
    def surface(X):
        return (margin(X) > 0) * (height * torch.cos(6 * X[:, 1]) + margin(X))

    X, points = uniform(150, 2), clear_of_step(100)
    error = (JumpGP(X, surface(X)).fit().predict(points).median - surface(points)).abs()
    assert error[margin(points) < 0].max() < 1e-6 and error.max() < 0.02


def test_noisy_counts_are_not_taken_for_plateaus():
    X, points = uniform(250, 2), uniform(100, 2, seed=3)
    prediction = JumpGP(X, torch.poisson(1 + 3 * X[:, 0])).fit().predict(points)
    assert (prediction.median - 1 - 3 * points[:, 0]).abs().mean() < 0.3
    assert prediction.variance.mean() < 0.2


@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("failed_share", [0.25, 0.7])
def test_a_huge_penalty_costs_the_good_region_nothing(n, failed_share):
    X, points = uniform(n, 2), uniform(200, 2, seed=3) * tensor([0.9 - failed_share, 1])
    y, good = 1 + 0.3 * torch.sin(5 * X.sum(-1)) + 0.01 * normal(n), X[:, 0] < 1 - failed_share
    truth = 1 + 0.3 * torch.sin(5 * points.sum(-1))
    prediction = JumpGP(X, y.where(good, -1e10)).fit().predict(points)
    alone = JumpGP(X[good], y[good]).fit().predict(points)
    assert (prediction.median - truth).abs().mean() < 1.3 * (alone.median - truth).abs().mean()
    assert (prediction.mean - truth).abs().median() < 0.01


@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("wild", [3.0, 1e9])
def test_one_wild_value_spoils_only_its_surroundings(n, wild):
    (X, Y), points = step_data(n), clear_of_step(200)
    row = (X - tensor([0.2, 0.3])).norm(dim=-1).argmin()
    points = points[(points - X[row]).norm(dim=-1) > 3 / n**0.5]
    spoilt = Y + wild * (torch.arange(n) == row)[:, None]
    clean, dirty = (JumpGP(X, y).fit().predict(points) for y in (Y, spoilt))
    assert (dirty.median - step(points)).abs().mean() < 1.2 * (
        clean.median - step(points)
    ).abs().mean()
    assert (dirty.mean - clean.mean).abs().max() < 0.1


@pytest.mark.parametrize(("n", "steps"), [(60, 4), (120, 10), (600, 30)])
def test_a_series_with_many_steps(n, steps):
    levels, segment = (
        3 * (1 + uniform(steps)) * normal(steps).sign(),
        torch.arange(n) // (n // steps),
    )
    truth = levels.cumsum(0)[segment]
    prediction = (
        JumpGP(torch.arange(n), truth + 0.2 * normal(n, seed=5))
        .fit()
        .predict(torch.arange(n) + 0.1)
    )
    assert (prediction.median - truth).abs().mean() < 0.08


def test_a_staircase_is_not_taken_for_a_noisy_ramp():
    x, treads = uniform(100, seed=2), torch.arange(10).double()
    model = JumpGP(x, (10 * x).floor() + 0.05 * normal(100)).fit()
    assert_close(model.predict(treads / 10 + 0.07).median, treads, atol=0.1, rtol=0)


def test_the_nile_drops_at_1898():
    years = torch.arange(1871, 1971)
    prediction = JumpGP(years, [int(flow) for flow in NILE.split()]).fit().predict(years)
    drops = -prediction.median.diff()
    assert years[drops.argmax()] == 1898 and drops.max() > 120
    assert prediction.split_probability[27] > 0.5


def with_value(values, rows, value):
    return values.index_fill(0, torch.tensor(rows), value)


X, Y = step_data(20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: JumpGP(X, with_value(Y, [4, 17], np.nan)),
            r"train_Y has 2 NaNs \(rows 4, 17\). Drop",
        ),
        (lambda: JumpGP(with_value(X, [3], np.inf), Y), r"train_X has 2 infinite values \(row 3\)"),
        (lambda: JumpGP([1, 2], np.ma.array([1, 2], mask=[0, 1])), r"train_Y has 1 NaN \(row 1\)"),
        (lambda: JumpGP([1, None], [1, 2]), r"train_X has 1 NaN \(row 1\)"),
        (lambda: JumpGP([1, 2], pd.Series([1, None], dtype="Int64")), r"1 NaN \(row 1\)"),
        (lambda: JumpGP(X, Y, with_value(Y.abs(), [5], -1)), r"train_Yvar has 1 negative .*row 5"),
        (lambda: JumpGP(X, Y[:-1]), "each of train_X's 20 rows"),
        (lambda: JumpGP(X, Y, Y[:3].abs()), "train_Yvar must hold"),
        (lambda: JumpGP(X, X), r"ModelList\("),
        (lambda: JumpGP(X[None], Y[None]), "Batches of data sets"),
        (lambda: JumpGP(X[:0], Y[:0]), "at least one row"),
        (lambda: JumpGP([[1, 2], [3]], [1, 2]), "different lengths"),
        (lambda: JumpGP(["1", "2"], [1, 2]), "train_X is not numeric"),
        (lambda: JumpGP(pd.date_range("2020", periods=2), [1, 2]), "dates to seconds"),
        (lambda: JumpGP(X, Y, inference="map"), "inference must be one of"),
        (lambda: JumpGP(X, Y, neighborhood="alc"), "neighborhood must be one of"),
        (lambda: JumpGP(X, Y, num_neighbors=5000), "num_neighbors must be from 2 to 2048"),
        (lambda: JumpGP(X, Y, num_neighbors=2.5), "num_neighbors must be an integer"),
        (lambda: JumpGP(X, Y, boundary_degree=2), 'options of inference="mle"'),
        (lambda: JumpGP(X, Y, base_kernel=PeriodicKernel()), "names a family"),
        (lambda: JumpGP(X, Y).predict(X), r"not fitted. Call fit\(\)"),
        (lambda: JumpGP(X, Y).fit().predict(X.T), "X must have 2 columns"),
        (lambda: JumpGP(X, Y).fit().predict(with_value(X, [6], np.nan)), r"X has 2 NaNs \(row 6\)"),
        (lambda: JumpGP(X, Y).fit().predict(X, -Y.abs()), "observation_noise has 20 negative"),
        (lambda: JumpGP(X, Y).fit().local_model(X), "a single point"),
        (lambda: JumpGP(X[:1], Y[:1]).fit().leave_one_out(), "at least two"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call()
