"""The adapter behind `gpytorch_jump.baybe`."""

from typing import Any, ClassVar

try:
    from attrs import define, field
    from baybe.parameters import CategoricalParameter
    from baybe.surrogates.base import Surrogate
except ImportError as error:
    raise ImportError("gpytorch_jump.baybe needs BayBE: install gpytorch-jump[baybe].") from error

from botorch.posteriors import Posterior
from torch import Tensor

from ..botorch_patches import as_list_of_gps, wrap
from ..model import JumpGP


@define
class JumpSurrogate(Surrogate):
    """A `JumpGP` for ``BotorchRecommender(surrogate_model=...)``. BayBE makes one for each target.

    A categorical parameter with ``encoding="INT"`` is a category, and so is a task. Under any other
    encoding, its columns are plain inputs.
    """

    supports_transfer_learning: ClassVar[bool] = True

    _model: Any = field(init=False, default=None, eq=False)

    def to_botorch(self) -> JumpGP:
        """The fitted model itself, so that acquisition functions sample its mixture."""
        if self._model is None:
            raise RuntimeError("This JumpSurrogate is not fitted. Add measurements first.")
        return self._model

    # `JumpGP` scales its inputs and responses itself, and a level must keep its number.
    @staticmethod
    def _make_parameter_scaler_factory(parameter: Any) -> None:
        return None

    @staticmethod
    def _make_target_scaler_factory() -> None:
        return None

    def _fit(self, train_x: Tensor, train_y: Tensor) -> None:
        assert self._searchspace is not None
        columns = self._searchspace.comp_rep_columns
        levels = {
            columns.index(each.name): each.comp_df[each.name].tolist()
            for each in self._searchspace.parameters
            if isinstance(each, CategoricalParameter) and each.name in columns
        }
        self._model = JumpGP(train_x, train_y, cat_dims=levels).fit()

    def _posterior(self, candidates_comp_scaled: Tensor, /) -> Posterior:
        return self.to_botorch().posterior(candidates_comp_scaled)


wrap("baybe.surrogates.composite.CompositeSurrogate.to_botorch", as_list_of_gps)
