"""Opens the pickled ``JumpGPRegressor``s of formats 2 and 3."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ..adapters.sklearn import JumpGPRegressor
from .pickles import on_unpickling


class _Format2Regressor(JumpGPRegressor):
    """Until it is fitted again, it reads dates as the integers that it was fitted to."""

    def _inputs(self, X: Any, reset: bool) -> Any:
        if reset or self.model_.input_levels or self.model_.input_times:
            return super()._inputs(X, reset)
        return validate_data(self, X, reset=False, dtype=np.float64)


def accept_old_pickles() -> None:
    def restore(self: Any, attributes: dict[str, Any]) -> None:
        # Format 3 has this flag, and format 4 the options that the defaults supply here.
        if "model_" in attributes and not attributes.keys() & {"_refuses_times", "task_feature"}:
            self.__class__ = _Format2Regressor
        attributes.pop("_refuses_times", None)
        BaseEstimator.__setstate__(self, JumpGPRegressor().get_params() | attributes)

    on_unpickling(JumpGPRegressor, restore)
