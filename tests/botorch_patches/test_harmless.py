"""The patches leave other models alone."""

import pickle
import subprocess
import sys

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import sobol, step_data, tensor, uniform
from tests.twins import design, hills

pytestmark = pytest.mark.slow

X, POINTS = design(10), uniform(5, 1, 2)
Y = hills(X)
PATCHED = {
    "qLogEI": lambda m: acq.qLogExpectedImprovement(m, 2.0, sobol(16), X_pending=X[:1] + 0.1),
    "qLogNEI": lambda m: acq.qLogNoisyExpectedImprovement(m, X, sobol(16), cache_root=False),
    "qNEI": lambda m: acq.qNoisyExpectedImprovement(m, X, sobol(16), cache_root=False),
    "GIBBON": lambda m: acq.qLowerBoundMaxValueEntropy(m, X, X_pending=X[:1] + 0.1),
    "proximal": lambda m: acq.ProximalAcquisitionFunction(acq.PosteriorMean(m), tensor([1, 1])),
    "qLogNEHVI": lambda _: qLogNoisyExpectedHypervolumeImprovement(
        SingleTaskGP(X, Y), [0, 0], X, sobol(16)
    ),
}


@pytest.mark.parametrize("name", PATCHED)
def test_other_models_get_botorchs_own_values(name, monkeypatch):
    def values():
        torch.manual_seed(0)
        function = PATCHED[name](SingleTaskGP(X, Y[:, :1]))
        return function, function(POINTS)

    JumpGP(X, Y)
    function, patched = values()
    wrapped = [
        (owner, key, method._stock_method)
        for owner in type(function).__mro__
        for key, method in vars(owner).items()
        if hasattr(method, "_stock_method")
    ]
    for restoration in wrapped:
        monkeypatch.setattr(*restoration)
    assert wrapped and torch.equal(values()[1], patched)


@pytest.mark.parametrize("is_set_later", [False, True])
def test_a_spare_point_is_charged_for_its_risk_beside_pending_points(is_set_later):
    inputs, doomed = design(30), tensor([[[0.95, 0.5]]])
    y = hills(inputs)[:, :1].where(inputs[:, :1] < 0.6, torch.nan)
    model, pending = JumpGP(inputs, y, nan_policy="failure").fit(), tensor([[0.3, 0.3]])
    function = acq.qLogNoisyExpectedImprovement(
        model, inputs[:5], sobol(32), X_pending=None if is_set_later else pending
    )
    if is_set_later:
        function.set_X_pending(pending)
    charge = function(doomed) - type(function).forward._stock_method(function, doomed)
    assert charge < -0.05
    assert_close(charge, 0.01 * model.log_success_weight(doomed)[:, 0])


@pytest.mark.parametrize(
    "first_use", ["JumpGP([0.0], [1.0])", "pickle.load(open(sys.argv[1], 'rb'))"]
)
def test_an_import_changes_nothing_until_a_model_exists(first_use, tmp_path):
    (path := tmp_path / "model.pkl").write_bytes(pickle.dumps(JumpGP(X, Y)))
    program = f"""
import pickle, sys
from botorch.models import ModelListGP
stock = ModelListGP.posterior
from gpytorch_jump import JumpGP
assert ModelListGP.posterior is stock
assert all(hasattr(m, "__file__") for n, m in sys.modules.items() if n.startswith("gpytorch_jump"))
{first_use}
assert ModelListGP.posterior.__wrapped__ is stock
"""
    result = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "kind",
    [acq.qMaxValueEntropy, acq.qLowerBoundMaxValueEntropy, acq.qMultiFidelityMaxValueEntropy],
)
def test_only_the_default_of_use_gumbel_is_changed(kind):
    model = JumpGP(X, Y[:, :1]).fit()
    assert kind(model, X, use_gumbel=True).use_gumbel and not kind(model, X).use_gumbel
    assert kind(SingleTaskGP(X, Y[:, :1]), X).use_gumbel


def test_a_risk_is_charged_within_nested_lists():
    y, doomed = Y[:, :1].where(X[:, :1] < 0.6, torch.nan), tensor([[[0.95, 0.5], [0.3, 0.3]]])
    failing, other = JumpGP(X, y, nan_policy="failure").fit(), JumpGP(X, Y[:, 1:]).fit()
    nested, total = (
        ModelList(ModelListGP(failing, other), other),
        acq.LinearMCObjective(tensor([1, 1, 1])),
    )
    function = acq.qLogExpectedImprovement(nested, 1.0, objective=total)
    charge = function(doomed) - type(function).forward._stock_method(function, doomed)
    assert_close(charge, 0.01 * failing.log_success_weight(doomed).sum(-1))


def test_a_users_mixin_keeps_its_place(step_model):
    class Penalised(SampleReducingMCAcquisitionFunction):
        def forward(self, X):
            return super().forward(X) - 100

    class Own(acq.qLogExpectedImprovement, Penalised):
        pass

    X, Y = step_data(10)
    gp = SingleTaskGP(X, Y).eval()
    own, plain = (
        kind(gp, 9.0, sampler=sobol(8))(X[:2, None]) for kind in (Own, acq.qLogExpectedImprovement)
    )
    assert_close(own, plain - 100)
