"""Draws the picture on the method's page."""

import matplotlib.pyplot as plt
import numpy as np

from gpytorch_jump import JumpGP
from gpytorch_jump.plotting import plot_fit

from .report import command, save


def main() -> None:
    args, rng = command(__doc__).parse_args(), np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 0.47, 30), rng.uniform(0.56, 1, 30)]
    y = np.sin(7 * x) + 4 * (x > 0.5) + rng.normal(0, 0.12, len(x))
    model, grid, values = JumpGP(x, y).fit(), np.linspace(0, 1, 400), np.linspace(-2, 5, 400)
    figure, (fit, side, mixture) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    plot_fit(model, fit).set(title="A GP on each side", xlabel="x")
    prediction = model.predict(grid)
    side.plot(grid, 1 - prediction.cdf(2.0))
    side.set(title="The probability of the upper side", xlabel="x")
    point = grid[prediction.side_probability.argmin()]
    mixture.plot(values, model.predict(np.full(400, point)).log_prob(values).exp())
    mixture.set(title=f"The predictive density at x = {point:.2f}", xlabel="response")
    for ax in (fit, side):
        ax.axvline(point, color="0.5", ls=":")
    save(figure, args.output / "method.png")


if __name__ == "__main__":
    main()
