"""Pickles the rarer things that a user can hold: ``python -m tests.saved.write_rare``.

Run it once for each release, beside `tests.saved.write`.
"""

import pickle

import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import Warp
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_jump import JumpGP, LinearBoundary, Threshold
from gpytorch_jump.saving import FORMAT_VERSION
from gpytorch_jump.sklearn import JumpGPRegressor
from tests.examples import clear_of_step, sobol, step_data
from tests.saved.write import BUILDERS, FOLDER, with_levels
from tests.saved.write_objects import read_posterior, read_prediction, same


class Annotated(JumpGP):
    """A user's subclass, with an attribute of its own."""

    def __init__(self, X, Y):
        super().__init__(X, Y)
        self.remark = "first run"


def with_dates(X):
    days = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta((1e7 * X[:, 0]).long(), "s")
    return pd.DataFrame({"day": days, "time": X[:, 1]})


def with_sparse_outcome(X, Y, **options):
    sparse = (3 - Y).where(torch.arange(len(X))[:, None] < 15, torch.nan)
    return JumpGP(X, torch.cat([Y, sparse], 1), nan_policy="omit", **options)


def paths_of(model):
    return draw_matheron_paths(model, torch.Size([64]))


# Each has its way from the unit square to its inputs. Add to them, and never change one.
MODELS = {
    "subclass": (same, lambda X, Y: Annotated(X, Y).fit()),
    "dates": (with_dates, lambda X, Y: JumpGP(with_dates(X), Y).fit()),
    "cutoff": (
        same,
        lambda X, Y: JumpGP(X, Y + 9 * (X[:, :1] > 0.5), boundary=Threshold(0.5)).fit(),
    ),
    "subset": (same, lambda X, Y: with_sparse_outcome(X, Y).fit().subset_output([1])),
    "boundaries": (same, lambda X, Y: with_sparse_outcome(X, Y, boundary=LinearBoundary(2)).fit()),
    "kernels": (
        same,
        lambda X, Y: with_sparse_outcome(X, Y, covar_module=ScaleKernel(MaternKernel())).fit(),
    ),
    "known noises": (
        same,
        lambda X, Y: JumpGP(X, Y.repeat(1, 2), 0.01 + 0 * X, Standardize(2), Normalize(2)).fit(),
    ),
    "learned transform": (same, lambda X, Y: JumpGP(X, Y, input_transform=Warp(2, [0, 1])).fit()),
    "conditioned": (
        same,
        lambda X, Y: JumpGP(X[:50], Y[:50]).fit().condition_on_observations(X[50:], Y[50:]),
    ),
    "fantasies of outcomes": (
        same,
        lambda X, Y: BUILDERS["outcomes"](X, Y).fit().fantasize(X[:2] / 2, sobol(3)),
    ),
    "unfitted": (same, lambda X, Y: with_sparse_outcome(X, Y)),
    "logarithms": (same, lambda X, Y: JumpGP(X, Y.repeat(1, 2) + 2, None, Log()).fit()),
}
# Those of "mle" and of "failures" hold closures, and so could never be pickled.
PATHS = ["default", "outcomes", "transformed"]


def read_model(name, model, points):
    model = model.fit() if name == "unfitted" else model
    return read_prediction(model.predict(MODELS[name][0](points)))


def read_paths(paths, points):
    return paths(points[None, None]).detach().median(0).values


def main():
    data, points, many = step_data(60), clear_of_step(12), clear_of_step(300)
    models = {name: build(*data) for name, (_, build) in MODELS.items()}
    names = [*PATHS, "failures", "batch", "recorded", "sources"]
    usual = {name: BUILDERS[name](*data).fit() for name in names}
    shared, total = with_sparse_outcome(*data).fit(), ScalarizedPosteriorTransform(torch.ones(2))
    makers = {
        "models": (models, lambda name, model: read_model(name, model, points)),
        "paths": (
            {name: paths_of(usual[name]) for name in PATHS},
            lambda _, paths: read_paths(paths, points),
        ),
        "posteriors": (
            {
                "shared": shared.posterior(points),
                "scalarised": shared.posterior(points, posterior_transform=total),
                "batch": usual["batch"].posterior(points),
                "tasks": usual["sources"].posterior(points),
            },
            lambda _, posterior: read_posterior(posterior),
        ),
        "large posteriors": (
            {name: usual[name].posterior(many) for name in ("failures", "recorded", "transformed")}
            | {
                "sources": usual["sources"].posterior(usual["sources"].to_tensor(with_levels(many)))
            },
            lambda _, posterior: read_posterior(posterior),
        ),
        "results": (
            {
                "dates": models["dates"].jumps(),
                "outcomes": shared.jumps(),
                "failures": usual["failures"].jumps(),
                "sources": usual["sources"].jumps(),
                "importance": shared.importance(),
            },
            lambda _, result: repr(result),
        ),
        "hosts": (
            {
                "acquisition": qLogNoisyExpectedImprovement(usual["default"], data[0], sobol(32)),
                "list": ModelListGP(usual["default"], usual["transformed"]),
                "regressor": JumpGPRegressor(num_neighbors=40),
            },
            lambda *_: None,
        ),
    }
    # Each is pickled alone, so that one that cannot be opened hides no other.
    saved = {"data": data, "points": points}
    for kind, (entries, read) in makers.items():
        saved[kind] = {
            name: (pickle.dumps(each), read(name, each)) for name, each in entries.items()
        }
    (FOLDER / f"rare_{FORMAT_VERSION}.pkl").write_bytes(pickle.dumps(saved))


if __name__ == "__main__":
    # By its module's name, which is the one that a pickle of `Annotated` must hold.
    from tests.saved import write_rare

    write_rare.main()
