"""Pickles whatever else a user can hold: ``python -m tests.saved.write_objects``.

Run it once for each release, beside `tests.saved.write`.
"""

import pickle

import torch
from botorch.models.transforms import Log, Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean

from gpytorch_jump import JumpGP
from gpytorch_jump.saving import FORMAT_VERSION
from gpytorch_jump.sklearn import JumpGPRegressor
from tests.examples import clear_of_step, normal, sobol, step_data
from tests.saved.write import BUILDERS, FOLDER, ax_client, with_levels


def with_lots(X):
    """A third column of six levels, which fall into two families."""
    return torch.cat([X, (torch.arange(len(X)) % 6).to(X).unsqueeze(-1)], -1)


def by_family(X, Y):
    return Y + 3 * (with_lots(X)[:, 2:] % 2) * torch.cos(5 * X[:, 1:])


def in_decades(X):
    return torch.stack([10 ** (5 * X[:, 0]), X[:, 1]], -1)


def with_flag(X):
    return with_levels(X).assign(solvent=lambda frame: frame.solvent == "oil")


def same(X):
    return X


# Each has its way from the unit square to its inputs. Add to them, and never change one.
VARIANTS = {
    "families": (with_lots, lambda X, Y: JumpGP(with_lots(X), by_family(X, Y), cat_dims=[2])),
    "decades": (in_decades, lambda X, Y: JumpGP(in_decades(X), Y)),
    "flag": (with_flag, lambda X, Y: JumpGP(with_flag(X), Y)),
    "family of kernels": (same, lambda X, Y: JumpGP(X, Y, base_kernel=MaternKernel(0.5))),
    "own likelihood": (same, lambda X, Y: JumpGP(X, Y, likelihood=GaussianLikelihood())),
    "own mean": (same, lambda X, Y: JumpGP(X, Y, mean_module=LinearMean(2))),
    "logarithm": (same, lambda X, Y: JumpGP(X, Y + 2, None, Log(), Normalize(2))),
    "own kernel and levels": (
        with_lots,
        lambda X, Y: JumpGP(with_lots(X), Y, cat_dims=[2], covar_module=ScaleKernel(RBFKernel())),
    ),
    "outcomes and levels": (
        with_lots,
        lambda X, Y: JumpGP(with_lots(X), torch.cat([by_family(X, Y), -Y], -1), cat_dims=[2]),
    ),
    "mle and levels": (
        with_lots,
        lambda X, Y: JumpGP(with_lots(X), Y, cat_dims=[2], inference="mle"),
    ),
}
VARIANTS |= {
    name: (with_levels if name in ("levels", "sources") else same, build)
    for name, build in BUILDERS.items()
}
LOCAL = [
    "default",
    "decades",
    "kernel",
    "boundary",
    "transformed",
    "own likelihood",
    "mle",
    "local",
]


def read_prediction(prediction):
    low, median, high = prediction.quantile([0.16, 0.5, 0.84])
    names = "mean", "variance", "side_probability", "failure_probability", "component_means"
    values = {name: getattr(prediction, name) for name in names}
    return values | {"median": median, "width": (high - low) / 2, "cdf": prediction.cdf(median + 1)}


def read_posterior(posterior):
    shape = torch.Size([3])
    draws = posterior.rsample_from_base_samples(shape, normal(*shape, *posterior.base_sample_shape))
    covariance = posterior.distribution.covariance_matrix
    return {"mean": posterior.mean, "covariance": covariance[..., :12, :12].clone(), "draws": draws}


def read_local_model(gp, points):
    values = gp(points)
    return {"mean": values.mean.detach(), "variance": values.variance.detach()}


def main():
    data, points = step_data(60), clear_of_step(12)
    models = {name: build(*data).fit() for name, (_, build) in VARIANTS.items()}
    inputs = {name: convert(points) for name, (convert, _) in VARIANTS.items()}
    default = models["default"]
    regressor = JumpGPRegressor().fit(with_levels(data[0]), data[1][:, 0])
    makers = {
        "models": (
            {name: lambda name=name: models[name] for name in models},
            lambda name, model: read_prediction(model.predict(inputs[name])),
        ),
        "fantasies": (
            {n: lambda n=n: models[n].fantasize(points[:2], sobol(3)) for n in ("default", "mle")},
            lambda _, model: read_prediction(model.predict(points)),
        ),
        "regressors": (
            {"levels": lambda: regressor},
            lambda _, each: each.predict_quantiles(with_levels(points), [0.16, 0.5, 0.84]),
        ),
        "local models": (
            {name: lambda name=name: models[name].local_model(inputs[name][0]) for name in LOCAL},
            lambda name, gp: read_local_model(gp, inputs[name]),
        ),
        "predictions": (
            {
                name: lambda name=name: models[name].predict(inputs[name], True)
                for name in ("default", "failures", "outcomes", "mle", "recorded")
            },
            lambda _, prediction: read_prediction(prediction),
        ),
        "posteriors": (
            {
                n: lambda n=n: models[n].posterior(points)
                for n in ("default", "failures", "outcomes", "recorded")
            }
            | {"many points": lambda: default.posterior(clear_of_step(300))},
            lambda _, posterior: read_posterior(posterior),
        ),
        "jumps": (
            {"default": lambda: default.jumps_between([0, 0], [1, 1])[0]}
            | {name: getattr(default, name) for name in ("jumps", "importance", "summary")},
            lambda _, j: repr(j),
        ),
    }
    # Each is pickled alone, so that one that cannot be opened hides no other.
    saved = {"data": data, "points": points}
    for kind, (entries, read) in makers.items():
        saved[kind] = {
            name: (pickle.dumps(each := make()), read(name, each)) for name, make in entries.items()
        }
    saved["state dicts"] = {name: model.state_dict() for name, model in models.items()}
    (FOLDER / f"objects_{FORMAT_VERSION}.pkl").write_bytes(pickle.dumps(saved))
    ax_client().save_to_json_file(str(FOLDER / f"ax_client_{FORMAT_VERSION}_released.json"))


if __name__ == "__main__":
    main()
