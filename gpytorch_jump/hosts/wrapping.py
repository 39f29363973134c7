"""Adds a case to a method that BoTorch gives a model no way to extend."""

import functools
from collections.abc import Callable
from typing import Any

from botorch.models import ModelList

from ..base_model import BaseModel


def wraps(owner: type, name: str) -> Callable[[Callable[..., Any]], None]:
    """The decorated function replaces the method, and gets it as its first argument."""

    def install(function: Callable[..., Any]) -> None:
        # After a reload of this package, the method is already wrapped.
        original = getattr(owner, name)
        original = getattr(original, "_stock_method", original)

        @functools.wraps(original)
        def method(*args: Any, **kwargs: Any) -> Any:
            return function(original, *args, **kwargs)

        vars(method)["_stock_method"] = original
        setattr(owner, name, method)

    return install


def is_ours(model: Any) -> bool:
    """Whether it is one of this package's models, or a list that has one."""
    if isinstance(model, ModelList):
        return any(map(is_ours, model.models))
    return isinstance(model, BaseModel)
