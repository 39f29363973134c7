"""`JumpGP` as a scikit-learn regressor. Needs the ``sklearn`` extra."""

from .adapters.sklearn import JumpGPRegressor
from .legacy.regressors import accept_old_pickles

__all__ = ["JumpGPRegressor"]

accept_old_pickles()
