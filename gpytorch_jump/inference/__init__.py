"""The ways of fitting local models, and of predicting from them."""

from .bayes.engine import BayesEngine
from .engine import Engine
from .mle.engine import LikelihoodEngine

ENGINES: dict[str, type[Engine]] = {
    "bayes": BayesEngine,
    "mle": LikelihoodEngine,
    "local": LikelihoodEngine,
}
