"""The GPyTorch modules that define a model's sides and its boundary."""

import copy
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from gpytorch import Module
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator import to_dense
from torch import Tensor

from ..boundaries import Boundary
from ..data.arrays import to_numpy
from ..data.checks import check_variance
from ..data.units import Units
from ..defaults import DefaultKernel, DefaultMean
from ..gp.covariance import Inputs
from ..local import assign

_KINDS = {
    "covar_module": Kernel,
    "mean_module": Mean,
    "likelihood": Likelihood,
    "boundary": Boundary,
}


@dataclass(frozen=True)
class Parts:
    """Each is None where the user gave none, or where the model has no use for one."""

    covar_module: Any = None
    mean_module: Any = None
    likelihood: Any = None
    boundary: Any = None

    def __post_init__(self) -> None:
        for name, part in self.named().items():
            if not isinstance(part, _KINDS[name]):
                raise TypeError(f"{name} must be a {_KINDS[name].__name__}, got {part!r}.")

    @classmethod
    def of(cls, model: torch.nn.Module) -> Self:
        return cls(*(getattr(model, field.name, None) for field in fields(cls)))

    def named(self) -> dict[str, Module]:
        return {name: part for name, part in vars(self).items() if part is not None}

    @property
    def has_own_sides(self) -> bool:
        """Among the parts that a user gave: whether any of them describes the sides."""
        return bool(self.named().keys() - {"boundary"})

    def describe(self) -> str:
        return "".join(f" with {name}={type(part).__name__}" for name, part in self.named().items())

    def values(self) -> list[list[float]]:
        """Every parameter, to tell whether a user has changed one."""
        return [p.flatten().tolist() for part in self.named().values() for p in part.parameters()]

    def detached(self) -> Self:
        """A copy in float64 on the CPU, for an engine to keep. Known noise stays with the data."""
        learned = self.likelihood if isinstance(self.likelihood, GaussianLikelihood) else None
        parts = copy.deepcopy((self.covar_module, self.mean_module, learned, self.boundary))
        return type(self)(*(part and part.to("cpu", torch.float64) for part in parts))

    # Parts that were made in inference mode can be written only there.
    @torch.inference_mode()
    def take_values(self, fitted: Self) -> None:
        for name, part in fitted.named().items():
            getattr(self, name).load_state_dict(part.state_dict())

    def completed(
        self, X: Tensor, units: Units, categories: tuple[list[int], ...], base_kernel: Kernel | None
    ) -> Self:
        """The user's parts, checked on inputs like X, with a default for each missing one."""
        if self.covar_module is not None and base_kernel is not None:
            raise ValueError("covar_module and base_kernel both name the sides' kernel. Pass one.")
        for name, part in self.named().items():
            if getattr(part, "batch_shape", ()):
                raise ValueError(f"{name} must have no batch shape: each side gets a copy.")
        for name, rank in (("covar_module", 2), ("mean_module", 1)):
            if name in self.named():
                _check_output(name, self.named()[name], X[:3], rank)
        kernel, mean = (part and part.to(X) for part in (self.covar_module, self.mean_module))
        if isinstance(self.likelihood, GaussianLikelihood):
            likelihood = self.likelihood.to(X)
        else:
            likelihood = default_likelihood(self.has_own_sides).to(X.device)
        if kernel is None:
            inputs = Inputs.of(to_numpy(units.scale_inputs(X)), categories)
            y_scale = 1.0 if self.has_own_sides else units.y_scale.item()
            kernel = DefaultKernel.like(base_kernel, units, inputs, y_scale)
        mean = mean or DefaultMean().to(units.x_scale)
        boundary = self.boundary and copy.deepcopy(self.boundary).to(units.x_scale)
        return type(self)(kernel, mean, likelihood, boundary)

    def known_noise(self, rows: int, has_Yvar: bool) -> Tensor | None:
        """The variances of a fixed-noise likelihood; any that is not Gaussian is refused."""
        likelihood = self.likelihood
        if likelihood is None:
            return None
        if has_Yvar:
            raise ValueError("likelihood and train_Yvar both describe the noise. Pass one.")
        if isinstance(likelihood, GaussianLikelihood) and likelihood.noise.numel() == 1:
            return None
        if (
            isinstance(likelihood, FixedNoiseGaussianLikelihood)
            and likelihood.second_noise_covar is None
            and likelihood.noise.shape == (rows,)
        ):
            check_variance(likelihood.noise.detach(), "likelihood.noise")
            return likelihood.noise.detach().unsqueeze(-1)
        raise ValueError(
            f"This {type(likelihood).__name__} cannot work, as each side is an exact GP with one "
            "source of noise. likelihood must be a GaussianLikelihood with no batch shape, or a "
            f"FixedNoiseGaussianLikelihood with {rows} variances and no additional noise."
        )


@dataclass(frozen=True)
class Setting:
    """An engine's parts, and the way from its units to theirs.

    Attributes:
        has_own_sides: Whether the user gave a kernel, a mean or a likelihood.
        input_transform: Leads from the boundary's units to the other parts', if they differ.
        categories: For each categorical column, where its indicators are among the inputs.
        nu: The Matérn order that ``base_kernel`` names.
        given: What the user has set on the default modules, from `GivenValues.current`.
    """

    parts: Parts
    units: Units
    has_own_sides: bool
    input_transform: InputTransform | None
    categories: tuple[list[int], ...] = ()
    given: tuple[Tensor, ...] | None = None
    nu: float | None = None


def default_likelihood(for_own_sides: bool = False) -> GaussianLikelihood:
    constraint = GreaterThan(1e-8) if for_own_sides else Positive()
    likelihood = GaussianLikelihood(noise_constraint=constraint).double()
    assign(likelihood.noise_covar, "noise", 0.01)
    return likelihood


def check_boundary(boundary: Boundary, X: Tensor) -> None:
    if boundary.batch_shape:
        raise ValueError("boundary must have no batch shape: there is one for the whole domain.")
    _check_output("boundary", boundary, X.double(), 1)


@torch.no_grad()
def _check_output(name: str, part: Any, X: Tensor, rank: int) -> None:
    """Try a copy, as a fit would start it: within any constraints that are not enforced."""
    part, shape = copy.deepcopy(part).to(X), (len(X),) * rank
    for _, raw, constraint in part.named_parameters_and_constraints():
        if constraint is not None and not constraint.enforced and raw.requires_grad:
            raw.clamp_(*constraint)
    try:
        output = to_dense(part(X))
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"{name} fails on train_X's {X.shape[-1]} columns: {error}") from error
    if output.shape != shape or not output.isfinite().all():
        raise ValueError(
            f"{name} must give finite values of shape {shape} on {len(X)} rows of train_X, got "
            f"shape {tuple(output.shape)} with {int((~output.isfinite()).sum())} that are not."
        )
