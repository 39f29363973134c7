"""Bad input gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import PeriodicKernel

from gpytorch_jump import JumpGP
from tests.examples import (
    step_data,
)


def with_value(values, rows, value):
    return values.index_fill(0, torch.tensor(rows), value)


X, Y = step_data(20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: JumpGP(X, with_value(Y, [4, 17], np.nan)),
            r"train_Y has 2 NaNs \(rows 4, 17\). If .*failure.*omit",
        ),
        (lambda: JumpGP(with_value(X, [3], np.inf), Y), r"train_X has 2 infinite values \(row 3\)"),
        (lambda: JumpGP([1, 2], np.ma.array([1, 2], mask=[0, 1])), r"train_Y has 1 NaN \(row 1\)"),
        (lambda: JumpGP([1, None], [1, 2]), r"train_X has 1 NaN \(row 1\)"),
        (lambda: JumpGP([1, 2], pd.Series([1, None], dtype="Int64")), r"1 NaN \(row 1\)"),
        (lambda: JumpGP(X, Y, with_value(Y.abs(), [5], -1)), r"train_Yvar has 1 negative .*row 5"),
        (lambda: JumpGP(X, Y[:-1]), "each of train_X's 20 rows"),
        (lambda: JumpGP(X, Y, Y[:3].abs()), "train_Yvar must hold"),
        (lambda: JumpGP(X, X.T), "a column of them for each of m outcomes"),
        (lambda: JumpGP(X[None], Y), r"shape \(1, 20\) or \(1, 20, m\)"),
        (lambda: JumpGP(X[:0], Y[:0]), "at least one row"),
        (lambda: JumpGP([[1, 2], [3]], [1, 2]), "different lengths"),
        (lambda: JumpGP(["1", "2"], [1, 2]), "train_X is not numeric"),
        (lambda: JumpGP([1, 2], pd.date_range("2020", periods=2)), "only for an input"),
        (lambda: JumpGP(np.zeros((2, 40_000)), [1, 2]), "40,000 columns, and may have 32,768"),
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
