import gc

import matplotlib
import pytest
import torch
from botorch.acquisition.multi_objective import logei

from gpytorch_jump import JumpGP
from tests.examples import step_data

matplotlib.use("Agg")
# BoTorch's Python version of qLogEHVI spares a minute of compiling its C++ one.
logei._load_attempted = True


def pytest_collectreport():
    # Otherwise each garbage collection walks all that the hosts' imports have made, and importing
    # BayBE asks for dozens.
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def step_model():
    """The default model, on few enough points for one neighbourhood."""
    return JumpGP(*step_data(80)).fit()


@pytest.fixture(scope="session")
def overlapping_model():
    """The default model, with many overlapping neighbourhoods."""
    return JumpGP(*step_data(150), num_neighbors=48).fit()
