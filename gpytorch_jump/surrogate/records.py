"""An outcome's fit as entries of a ``state_dict``, and a model's fits as a record for a pickle."""

import copy
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

import torch
from torch import Tensor

from ..data.labels import RegionLabels
from ..data.points import to_numpy
from ..data.rows import Rows, roughly_filled
from ..data.transforms import Transforms
from ..inference.modules import Modules
from ..legacy.state_dicts import upgraded
from ..partition.sharing import OtherRegions, RegionLikelihoods
from ..saving import FORMAT_VERSION, Record
from .building import with_categories
from .config import Config
from .joint_fit import JointFit
from .outcome_fit import OutcomeFit
from .sharing import of_absent_outcomes
from .state import Entries, check_entries, prefixed, under
from .unfitted import unfitted

_ARRAYS = "X", "log_likelihood", "lengthscale"


def entries_of(fit: OutcomeFit) -> Entries:
    """The values of its transforms, its modules and its state."""
    entries = prefixed("state.", fit.state.entries())
    entries["state.is_logarithmic"] = torch.tensor(fit.is_logarithmic)
    for name, module in (fit.transforms.named() | fit.modules.named()).items():
        entries |= module.state_dict(prefix=f"{name}.")
    return entries


@torch.inference_mode(False)
def with_entries(fit: OutcomeFit, saved: Entries) -> OutcomeFit:
    """A fit of the same rows with the saved values, which may be of any format."""
    expected = entries_of(fit)
    if (version := fit.state.check_origin(under("state.", saved))) < FORMAT_VERSION:
        saved = upgraded(saved, version, expected, fit)
    check_entries(saved, expected)
    state = fit.state.loaded(under("state.", saved))
    transforms, modules = copy.deepcopy(fit.transforms), fit.modules.detached()
    for name, module in (transforms.named() | modules.named()).items():
        module.load_state_dict({key: saved[f"{name}.{key}"] for key in module.state_dict()})
    fit = replace(fit, is_logarithmic=bool(saved["state.is_logarithmic"]))
    return replace(fit, transforms=transforms, modules=modules, state=state)


def joint_entries(joint: JointFit) -> Entries:
    """Those of every fit, and the regions of the outcomes that ``subset_output`` has left out."""
    entries, m = Entries(), joint.layout.num_outputs
    for i, fit in enumerate(joint.fits):
        entries |= prefixed(_prefix(joint, i), entries_of(fit))
    for i, fits in enumerate(joint.data_sets):
        for k, regions in enumerate(of_absent_outcomes(fits)):
            arrays = {name: torch.tensor(vars(regions)[name]).double() for name in _ARRAYS}
            entries |= prefixed(f"{_prefix(joint, i * m)}state.absent.{k}.", arrays)
    return entries


def with_joint_entries(joint: JointFit, saved: Entries) -> tuple[JointFit, set[str]]:
    """The inverse of `joint_entries`; and the keys that no fit has read."""
    fits, m, unread = [], joint.layout.num_outputs, set(saved)
    for i, fit in enumerate(joint.fits):
        fit = with_entries(fit, under(prefix := _prefix(joint, i), saved))
        absent = _absent(under(f"{_prefix(joint, i - i % m)}state.absent.", saved), fit, m)
        fits.append(replace(fit, source=i % m, other_regions=absent))
        if saved[f"{prefix}state.format_version"] < FORMAT_VERSION:
            # These parts had other entries, which the upgrade has replaced.
            unread = {k for k in unread if not {"state", "covar_module"} & {*k.split(".")}}
    return (joint := joint.with_fits(fits)), unread - joint_entries(joint).keys()


def _prefix(joint: JointFit, place: int) -> str:
    return f"members.{place}." if joint.layout.shape else ""


def _absent(saved: Entries, fit: OutcomeFit, first_source: int) -> OtherRegions:
    found = []
    for source, own in enumerate(
        takewhile(len, (under(f"{k}.", saved) for k in count())), first_source
    ):
        rows, regions = (*getattr(own.get("log_likelihood"), "shape", ()), 1, 1)[:2]
        shapes = (rows, fit.X.shape[-1]), (rows, regions), fit.state.units.x_low.shape
        check_entries(own, dict(zip(_ARRAYS, map(torch.zeros, shapes), strict=True)))
        found.append(
            RegionLikelihoods(source, *(to_numpy(own[k].double()).copy() for k in _ARRAYS))
        )
    return tuple(found)


def record_of(joint: JointFit) -> Record:
    def plain(rows: Rows | None) -> dict[str, Tensor] | None:
        return None if rows is None else dict(vars(rows.map(Tensor.detach)))

    fits = [
        {
            "rows": plain(fit.rows),
            "fantasies": plain(fit.fantasies),
            "transforms": (fit.transforms.input, fit.transforms.outcome),
            "description": (fit.state.options, fit.state.structure),
            "entries": entries_of(fit),
            "source": fit.source,
            "other_regions": [dict(vars(each)) for each in fit.other_regions],
        }
        for fit in joint.fits
    ]
    labels = joint.labels and (joint.labels.X, joint.labels.labels)
    return {
        "config": joint.config.record(),
        "fits": fits,
        "labels": labels,
        "is_shared": joint.is_shared,
    }


def from_record(record: Record, modules: list[Modules], frozen: list[str]) -> JointFit:
    """The inverse of `record_of`.

    Args:
        modules: Each fit's, less the default kernel and mean, which are built again.
        frozen: The names of the parameters that need no gradient.
    """
    config, fits = Config.from_record(record["config"]), []
    for own, given, (_, j) in zip(record["fits"], modules, config.layout.indices, strict=True):
        rows, (options, structure) = Rows(**own["rows"]), own["description"]
        transforms = with_categories(Transforms(*own["transforms"]), roughly_filled(rows.X), config)
        fit = unfitted(rows, config.of_outcome(j), transforms, given, options)[0]
        fit = replace(fit, state=replace(fit.state, structure=structure or fit.state.structure))
        fit = with_entries(fit, own["entries"])
        for name, module in fit.modules.named().items():
            for key, parameter in module.named_parameters(name):
                parameter.requires_grad_(parameter.requires_grad and key not in frozen)
        others: dict[str, Any] = {
            "transforms": replace(transforms, categories=fit.transforms.categories),
            "fantasies": own["fantasies"] and Rows(**own["fantasies"]),
            "other_regions": tuple(RegionLikelihoods(**each) for each in own["other_regions"]),
        }
        fits.append(replace(fit, source=own["source"], **others))
    labels = record["labels"] and RegionLabels(*record["labels"])
    return JointFit(config, tuple(fits), labels, record["is_shared"])
