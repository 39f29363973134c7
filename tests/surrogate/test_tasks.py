"""Every argument of `posterior`, beside ``MultiTaskGP``."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, MultiTaskGP
from botorch.models.transforms.input import InputPerturbation
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import normal, tensor

# The tasks' covariances differ by design, so the rows are many enough to decide the means.
x = torch.linspace(0, 1, 25).double()[:, None]
X = torch.cat([torch.cat([x, torch.full_like(x, task)], 1) for task in (0, 1, 2)])
VARIANCES = tensor([1e-4, 4e-4, 9e-4]).repeat_interleave(25)[:, None]
Y = torch.sin(3 * X[:, :1]) + X[:, 1:] + 0.1 * VARIANCES.sqrt() * normal(75, 1)
NEW = tensor([[[0.21], [0.52], [0.77]], [[0.4], [0.6], [0.9]]])


@pytest.fixture(scope="module", params=[([1], 1), ([2, 0], 1), ([2, 0], 2)], ids=str)
def models(request):
    outputs, copies = request.param

    def built(kind):
        shaken = InputPerturbation(tensor([[0.05, 0], [-0.05, 0]])) if copies > 1 else None
        kernel = MaternKernel(ard_num_dims=1).requires_grad_(False)
        parts = {"output_tasks": outputs, "input_transform": shaken, "covar_module": kernel}
        return kind(X, Y, task_feature=-1, train_Yvar=VARIANCES, outcome_transform=None, **parts)

    return built(JumpGP).fit(), built(MultiTaskGP).eval()


def assert_alike(ours, theirs, noise=None):
    assert_close(ours.mean, theirs.mean.detach(), atol=0.02, rtol=0)
    assert ours.rsample(torch.Size([2])).shape == theirs.rsample(torch.Size([2])).shape
    assert ours.distribution.event_shape == theirs.distribution.event_shape


@pytest.mark.parametrize("indices", [None, [0], [1, 2], [2, 1, 0]], ids=str)
def test_output_indices_noise_and_transforms(models, indices):
    plain = [model.posterior(NEW, indices) for model in models]
    assert_alike(*plain)
    noisy = [model.posterior(NEW, indices, True) for model in models]
    added = [
        with_noise.variance - own.variance for with_noise, own in zip(noisy, plain, strict=True)
    ]
    assert_close(added[0], added[1].detach(), atol=0, rtol=0.01)
    weights = torch.arange(1.0, 1 + plain[0].mean.shape[-1]).double() / 6
    assert_alike(
        *(m.posterior(NEW, indices, False, ScalarizedPosteriorTransform(weights)) for m in models)
    )


def test_points_that_name_their_task(models):
    assert_alike(*(model.posterior(X[::20]) for model in models))


def test_in_a_list(models):
    ours, theirs = (ModelListGP(model, model) for model in models)
    assert_alike(ours.posterior(NEW), theirs.posterior(NEW))
    assert_close(ours.posterior(NEW, [1]).mean, ours.posterior(NEW).mean[..., 1:2])


def test_a_noise_tensor_goes_to_its_own_point_and_task(models):
    variance = models[0].posterior(NEW).variance
    noise = torch.rand_like(variance)
    assert_close(models[0].posterior(NEW, None, noise).variance, variance + noise)


def test_an_unknown_task_is_refused(models):
    with pytest.raises(ValueError, match="some of the sources"):
        models[0].posterior(NEW, [7])
