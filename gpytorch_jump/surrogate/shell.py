"""The torch module around a `JointFit`: it shows, saves, loads and moves the fits' values."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

from ..data.batches import batch_entry, subset_transform, with_batch_shape, write_batch
from ..gp.default_modules import DefaultKernel, DefaultMean
from ..inference.modules import Modules
from ..local import fixed_noise
from ..saving import Record, Recorded
from .boundary_batch import BoundaryBatch
from .building import fitted_for_display
from .config import Config
from .joint_fit import JointFit
from .outcome_fit import OutcomeFit
from .records import from_record, joint_entries, record_of, with_joint_entries
from .state import check_entries, prefixed, under

_TRANSFORMS = "input_transform", "outcome_transform"
_MODULES = "covar_module", "mean_module", "likelihood", "boundary"


class Shell(Recorded, GPyTorchModel, gpytorch.models.GP):
    """Holds a `JointFit`, and modules that show its values in ``SingleTaskGP``'s batch shape.

    `_show` writes a new fit's values into the modules, and `_current` reads a user's changes back.
    """

    # A transform exists only when it is used.
    input_transform: InputTransform
    outcome_transform: OutcomeTransform
    # The `_signature` that the fit agrees with.
    _shown: tuple[Any, ...]

    def _start(self, joint: JointFit, modules: dict[str, Any]) -> None:
        """In place of ``__init__``, as a record has no call of a subclass's constructor."""
        super().__init__()
        self._modules.update(modules)
        self._joint = joint
        self._show(joint)

    @property
    def _config(self) -> Config:
        return self._joint.config

    @property
    def _first(self) -> OutcomeFit:
        """For the training inputs, which are alike in all the outcomes of a data set."""
        return self._joint.fits[0]

    @property
    def progress(self) -> bool:
        return self._config.progress

    @progress.setter
    def progress(self, value: bool) -> None:
        self._joint = self._joint.configured(replace(self._config, progress=value))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In train mode they would learn again from test points, under a fit that relies on them.
        for name in self._modules.keys() & _TRANSFORMS:
            getattr(self, name).eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch swaps the stored inputs on ``eval()``. Here they stay in the user's units."""

    def _signature(self) -> tuple[Any, ...]:
        """It changes when a user sets a parameter, or replaces a single fit's transform."""
        names = () if self._config.layout.shape else _TRANSFORMS
        return Modules.of(self).values(), *map(self._modules.get, names)

    def _current(self, is_fitting: bool = False) -> JointFit:
        """The fit, with a user's changes to the modules. For a new fit, freezing is one too."""
        if (signature := self._signature()) != self._shown or is_fitting:
            joint, (_, *transforms) = self._joint, signature
            each = zip(joint.fits, _entries(Modules.of(self), self._config), strict=True)
            fits = [replace(fit, modules=own.detached()) for fit, own in each]
            if transforms:
                own = replace(fits[0].transforms, input=transforms[0], outcome=transforms[1])
                fits = [replace(fits[0], transforms=own)]
            if is_fitting:
                return joint.with_fits(fits)
            self._joint, self._shown = joint.with_fits(fits), signature
        return self._joint

    def _fitted(self) -> JointFit:
        """The fit, ready to predict."""
        if not self._joint.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit() or fit_gpytorch_mll, or "
                "load a fitted state_dict, before predicting."
            )
        if not (joint := self._current()).is_shared:
            self._joint = joint = joint.shared()
        return joint

    @torch.inference_mode(False)
    def _show(self, joint: JointFit) -> None:
        """Take this fit, and write its values into the modules. Any that are missing are made."""
        layout, first, modules = joint.layout, joint.fits[0], self._modules
        for name, module in first.modules.named().items():
            each = [getattr(fit.modules, name) for fit in joint.fits]
            if name == "boundary" and layout.shape:
                modules[name] = modules.get(name) or BoundaryBatch(
                    copy.deepcopy(each), layout.shape
                ).to(first.X.device)
                for shown, own in zip(getattr(self, name).entries, each, strict=True):
                    _write(shown, own)
            elif layout.shape:
                modules[name] = modules.get(name) or with_batch_shape(
                    module, layout.shape, name
                ).to(first.X.device)
                write_batch(getattr(self, name), each)
            else:
                modules[name] = modules.get(name) or copy.deepcopy(module).to(first.X.device)
                _write(getattr(self, name), module)
        if first.rows.Yvar is not None:
            self._show_noise(joint)
        if not layout.shape:
            modules.update({k: v for k, v in first.transforms.named().items() if k in _TRANSFORMS})
        elif "outcome_transform" in modules and _waiting(joint) < _waiting(self._joint):
            # A fit learns its outcome transform at its first success.
            X = replace(layout, num_outputs=1).join([fits[0].X for fits in joint.data_sets])
            Y = layout.join([fit.Y for fit in joint.fits])
            modules["outcome_transform"] = fitted_for_display(self.outcome_transform, X, Y)
        self._joint = joint
        self._shown = self._signature()

    def _show_noise(self, joint: JointFit) -> None:
        """Put known variances in the likelihood, which an mll or a list may be holding."""
        noises: list[Any] = [fit.noise for fit in joint.fits]
        noise = joint.layout.stacked.join_values(noises)
        if not joint.layout.shape and joint.fits[0].has_succeeded:
            noise = noise[~joint.fits[0].rows.y.isnan()]
        if isinstance(likelihood := self._modules.get("likelihood"), FixedNoiseGaussianLikelihood):
            likelihood.noise_covar.noise = noise
        else:
            self._modules["likelihood"] = fixed_noise(noise)

    def _with(self, joint: JointFit, outcomes: list[int] | None = None) -> Self:
        """An independent model around another fit, which may be of only some outcomes."""
        model = type(self).__new__(type(self))
        model.__dict__.update(copy.deepcopy(vars(self) | {"_joint": None, "_shown": None}))
        model._joint = self._joint if outcomes is None else joint
        if outcomes is not None:
            for name in model._modules.keys() & (
                _MODULES if joint.layout.shape else _MODULES + _TRANSFORMS
            ):
                del model._modules[name]
            if (transform := model._modules.get("outcome_transform")) is not None:
                count = self._config.layout.num_outputs
                model.outcome_transform = subset_transform(transform, outcomes, count)  # type: ignore[arg-type]
        model._show(joint)
        return model.train(self.training)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        joint = self._current()
        if all(fn(part) is part for part in (self._first.rows.X, *self.parameters())):
            return super()._apply(fn, recurse)
        fits = []
        for fit in joint.fits:
            rows, transforms = fit.rows.map(fn), copy.deepcopy(fit.transforms)
            for transform in transforms.named().values():
                transform._apply(fn)
            state = replace(fit.state, units=fit.state.units.to(rows.X.device))
            moved = {"fantasies": fit.fantasies and fit.fantasies.map(fn), "state": state}
            fits.append(replace(fit, rows=rows, transforms=transforms, **moved))  # type: ignore[arg-type]
        self._show(joint.with_fits(fits, joint.is_shared))
        super()._apply(fn, recurse)
        self._shown = self._signature()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(prefixed(prefix, joint_entries(self._current())))

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load a fit into a model built with the same options, or refuse it and change nothing."""
        if not keep_transforms:
            raise ValueError("keep_transforms=False is not supported: a fit needs its transforms.")
        if strict:
            unread = with_joint_entries(self._current(), dict(state_dict))[1]
            if unknown := sorted(unread - self.state_dict().keys()):
                raise ValueError(f"The state_dict has entries that this model lacks: {unknown}.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Also reached when the model is part of a larger module.
        saved = under(prefix, state_dict)
        joint, unread = with_joint_entries(self._current(is_fitting=True), saved)
        for name in self._modules.keys() & _TRANSFORMS:
            check_entries(saved, getattr(self, name).state_dict(prefix=f"{name}."))
        self._show(joint)
        self.eval()
        # torch goes on to load each child, which must find the values that it now shows.
        for key in saved.keys() - unread:
            del state_dict[prefix + key]
        for name in self._modules.keys() & (
            _MODULES if joint.layout.shape else _MODULES + _TRANSFORMS
        ):
            for key in under(f"{name}.", saved):
                state_dict.pop(f"{prefix}{name}.{key}", None)
            state_dict.update(getattr(self, name).state_dict(prefix=f"{prefix}{name}."))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _record(self) -> Record:
        modules: dict[str, Any] = {
            name: list(module.entries) if isinstance(module, BoundaryBatch) else module
            for name, module in self._modules.items()
            if type(module) not in (DefaultKernel, DefaultMean) or [*module.named_priors()]  # type: ignore[union-attr, operator]
        }
        frozen = [name for name, each in self.named_parameters() if not each.requires_grad]
        own = {"modules": modules, "frozen": frozen, "training": self.training}
        return record_of(self._current()) | own

    def __reduce__(self) -> tuple[Any, ...]:
        """Whatever else has been put on the model, as by a subclass, follows as its state."""
        usual = vars(torch.nn.Module()).keys() | {"_joint", "_shown"}
        others = {
            k: v
            for k, v in vars(self).items()
            if v is not None
            and (k not in usual or (v and k not in ("_modules", "_joint", "_shown", "training")))
        }
        return *super().__reduce__(), others

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        modules, config = dict(record["modules"]), Config.from_record(record["config"])
        if isinstance(boundaries := modules.get("boundary"), list):
            modules["boundary"] = BoundaryBatch(boundaries, config.layout.shape)
        given = Modules(*map(modules.get, _MODULES))
        model = cls.__new__(cls)
        model._start(from_record(record, _entries(given, config), record["frozen"]), modules)
        return model.train(record["training"])


def _entries(shown: Modules, config: Config) -> list[Modules]:
    """Each fit's part of the modules that a model shows."""
    if not config.layout.shape:
        return [shown]
    is_known = isinstance(shown.likelihood, FixedNoiseGaussianLikelihood)
    sides = replace(shown, boundary=None, likelihood=None if is_known else shown.likelihood).named()
    return [
        Modules(
            **{k: batch_entry(v, index) for k, v in sides.items()},
            boundary=shown.boundary and shown.boundary[index],
        )
        for index, _ in config.layout.stacked.indices
    ]


# Modules that were made in inference mode can be written only there.
@torch.inference_mode()
def _write(shown: torch.nn.Module, own: torch.nn.Module) -> None:
    shown.load_state_dict(own.state_dict())


def _waiting(joint: JointFit) -> int:
    return sum(not fit.has_succeeded for fit in joint.fits)
