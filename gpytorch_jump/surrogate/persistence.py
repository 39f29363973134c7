"""Saving, loading and moving a model. `saving` has the format, and `migrations` the older ones."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Self

import torch

from ..migrations import upgrade_state_dict, upgrade_unpickled
from .state import StatefulModel


class SavedModel(StatefulModel):
    """A model that checks and upgrades what it loads, and leaves its caches out of a pickle."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        _patch_botorch()
        for model in dict.fromkeys([*self._singles, self]):
            model.register_load_state_dict_post_hook(_after_loading)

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
        upgrade_state_dict(state_dict := dict(state_dict), self, "")
        if strict and (unknown := sorted(state_dict.keys() - self.state_dict().keys())):
            raise ValueError(f"The state_dict has entries that this model lacks: {unknown}.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Also reached when the model is part of a larger module.
        upgrade_state_dict(state_dict, self, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        before = self._buffers.get("_X")
        super()._apply(fn, recurse)
        if self._buffers.get("_X") is not before:
            self._derived = {}
            self._observed = self._observed and self._observed.map(lambda part, _: fn(part))
        return self

    def __getstate__(self) -> dict[str, Any]:
        observed = self._observed and self._observed.map(lambda part, _: part.detach())
        hooks = self._load_state_dict_post_hooks.items()
        others = OrderedDict(pair for pair in hooks if pair[1] is not _after_loading)
        changes: dict[str, Any] = {"_derived": {}, "_observed": observed}
        return vars(self) | changes | {"_load_state_dict_post_hooks": others}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self.register_load_state_dict_post_hook(_after_loading)
        upgrade_unpickled(self)
        _patch_botorch()


def _patch_botorch() -> None:
    # The patches are built on the models, so they cannot be imported before them.
    from ..botorch_patches import install

    install()


def _after_loading(model: StatefulModel, _: Any) -> None:
    """Known noise is shown in the units of the outcome transform, which has just been loaded."""
    model.eval()
    if model._config.layout.shape:
        model._is_shared = False
        model._gather()
    else:
        model._store_data(model._data.rows)
