"""Real objectives with cliffs or ragged optima. Each gives the cost at a point of the unit cube."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, signal
from scipy.integrate import solve_ivp

from .problems import Array


def between(x: Array, *ranges: tuple[float, float]) -> Array:
    low, high = np.array(ranges, float).T
    return low + (high - low) * x


def settling(x: Array) -> float:
    """The 2% settling time of a PID loop round three lags and a delay. It jumps at each swing."""
    p, i, d = 10 ** between(x, (-1, 0.7), (-1.5, 0.3), (-1, 0.7))
    top = np.polymul(np.polyadd(np.polymul([p, i], [0.1, 1]), [d, 0, 0]), [1 / 48, -0.25, 1])
    bottom = np.polymul(np.polymul([0.1, 1, 0], np.poly([-1, -1, -1])), [1 / 48, 0.25, 1])
    residues, poles, _ = signal.residue(top, np.polymul(np.polyadd(bottom, top), [1, 0]), tol=1e-9)
    t = np.linspace(0, 60, 6001)
    return float(t[np.abs((np.exp(np.outer(t, poles)) @ residues).real - 1) > 0.02].max())


def episode(name: str, policy: Callable[[Array], Array], seed: int = 0) -> float:
    import gymnasium

    world = gymnasium.make(name, disable_env_checker=True)
    state, total, done = world.reset(seed=seed)[0], 0.0, False
    while not done:
        state, reward, *ended, _ = world.step(policy(state))
        total, done = total + float(reward), any(ended)
    return -total


def mountain_car(x: Array) -> float:
    """Gymnasium's car earns 100 only if it gets up the hill, and pays for its fuel."""
    a, b, c = between(x, (-1, 1), (-10, 40), (-0.5, 0.5))
    return episode(
        "MountainCarContinuous-v0", lambda s: np.clip([a * (s[0] + 0.5) + b * s[1] + c], -1, 1)
    )


@cache
def _gas() -> Any:
    import cantera

    return cantera.Solution("h2o2.yaml")


def burner(x: Array) -> float:
    """Minus the power, in GW/m³, of a stirred hydrogen burner. It peaks just before blow-out."""
    import cantera

    phi, steam, log_time = between(x, (0.3, 2.5), (0, 1.5), (-5.2, -3.5))
    gas = _gas()
    gas.TPX = 400, cantera.one_atm, {"H2": 2 * phi, "O2": 1, "N2": 3.76, "H2O": steam}
    inlet, outlet = cantera.Reservoir(gas, clone=True), cantera.Reservoir(gas, clone=True)
    gas.equilibrate("HP")
    reactor = cantera.IdealGasReactor(gas, clone=True)
    feed = cantera.MassFlowController(inlet, reactor, mdot=lambda t: reactor.mass / 10**log_time)
    vent = cantera.PressureController(reactor, outlet, primary=feed, K=0.01)  # noqa: F841
    cantera.ReactorNet([reactor]).advance(200 * 10**log_time)
    return -max(reactor.phase.heat_release_rate, 0) / 1e9


@cache
def _digits() -> tuple[Array, ...]:
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    return X[::3] / 4, y[::3], X[1::3] / 4, y[1::3]


def network(x: Array) -> float:
    """The test loss of a small network after four epochs of SGD. Too bold a step diverges."""
    from sklearn.metrics import log_loss
    from sklearn.neural_network import MLPClassifier

    rate, friction, decay, batch = 10 ** between(x, (-4, 0.5), (-2, 0), (-5, 1), (1.2, 2.3))
    X, y, T, truth = _digits()
    model = MLPClassifier(
        32,
        solver="sgd",
        learning_rate_init=rate,
        momentum=1 - friction,
        alpha=decay,
        batch_size=int(batch),
        max_iter=4,
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore"):
        try:
            return float(log_loss(truth, model.fit(X, y).predict_proba(T)))
        except ValueError:  # the weights overflowed
            return 36.0


def bbob(number: int, x: Array) -> float:
    """A function of the BBOB suite: 7 is all plateaus, and 17 is a rough funnel."""
    import ioh

    problem = ioh.get_problem(number, instance=1, dimension=len(x))
    return problem(10 * x - 5) - problem.optimum.y


def chemostat(x: Array) -> float:
    """Minus the output of a culture that its feed inhibits (Haldane). More flow washes it out."""
    flow, feed, heat = between(x, (0.05, 0.6), (2, 30), (25, 42))
    fastest = 0.8 * np.exp(-(((heat - 35) / 7) ** 2))

    def rates(t: float, state: Array) -> tuple[float, float]:
        cells, food = state
        growth = fastest * food / (0.5 + food + food**2 / 8) * cells
        return growth - flow * cells, flow * (feed - food) - growth / 0.5

    cells = solve_ivp(rates, (0, 400), [3, 1], "LSODA").y[0, -1]
    return -flow * (max(cells, 0) - 0.1 * feed)


def inventory(x: Array) -> float:
    """The daily cost of an (s, S) stock policy with rush orders, over one fixed run of demand."""
    reorder, extra, rush = between(x, (0, 120), (5, 200), (-30, 60))
    stock, cost, due = 60.0, 0.0, [0.0] * 4
    for demand in np.random.default_rng(0).gamma(2, 5, 150).tolist():
        stock += due.pop(0) - demand
        position = stock + sum(due)
        due.append((reorder + extra - position) * (position < reorder))
        cost += 60 * (due[-1] > 0) + 0.3 * max(stock, 0) + 4 * max(-stock, 0) + 90 * (stock < rush)
        stock += 25 * (stock < rush)
    return float(cost / 150)


def annealing(x: Array) -> float:
    """The length of a tour of 60 towns, after 1,200 steps of annealing with these settings."""
    first, fall, reach = 10 ** between(x, (-2.5, 1), (-3, 0), (0.5, 1.75))
    towns, rng = np.random.default_rng(0).random((60, 2)), np.random.default_rng(1)
    apart, tour = np.linalg.norm(towns[:, None] - towns, axis=-1).tolist(), list(range(60))
    for step, (start, size, luck) in enumerate(rng.random((1200, 3)).tolist()):
        tour = tour[int(60 * start) :] + tour[: int(60 * start)]
        end = 2 + int(size * reach)
        a, b, c, d = tour[-1], tour[0], tour[end - 1], tour[end]
        gain = apart[a][b] + apart[c][d] - apart[a][c] - apart[b][d]
        if gain > first * fall ** (step / 1200) * np.log(luck):
            tour[:end] = tour[:end][::-1]
    return sum(apart[a][b] for a, b in zip(tour, np.roll(tour, 1), strict=True))


def pendulum(x: Array) -> float:
    """The cost of swinging a weak pendulum up by its energy and catching it, from eight starts."""
    pump, stiffness, damping, catch = between(x, (0, 3), (0, 30), (0, 8), (0.1, 1.5))
    angle, speed, cost = np.linspace(1.5, 4.5, 8), np.zeros(8), 0.0
    for _ in range(150):
        angle = (angle + np.pi) % (2 * np.pi) - np.pi
        swing = pump * (15 - speed**2 / 2 - 15 * np.cos(angle)) * np.sign(speed + 1e-9)
        hold = -stiffness * angle - damping * speed
        torque = np.where(np.abs(angle) < catch, hold, swing).clip(-2, 2)
        cost += np.mean(angle**2 + 0.1 * speed**2 + 0.1 * torque**2)
        speed = (speed + (15 * np.sin(angle) + 3 * torque) / 20).clip(-8, 8)
        angle = angle + speed / 20
    return float(cost)


def adam(x: Array) -> float:
    """The log of the loss that Adam reaches in 80 steps, on Rosenbrock's valley in six inputs."""
    rate, first, second, last = 10 ** between(x, (-2.5, 0.5), (-2, 0), (-3, -0.3), (-2, 0))
    point, mean, square = np.linspace(-1.5, 0.5, 6), 0.0, 0.0
    for step in range(1, 81):
        slope = optimize.rosen_der(point)
        mean, square = mean + first * (slope - mean), square + second * (slope**2 - square)
        scale = np.sqrt(square / (1 - (1 - second) ** step)) * (1 - (1 - first) ** step) + 1e-8
        point = point - rate * last ** (step / 80) * mean / scale
    return float(np.log1p(optimize.rosen(point)))


class Objective(NamedTuple):
    """``least`` is the lowest cost that a long search found, and ``median`` a random point's."""

    cost: Callable[[Array], float]
    dim: int
    least: float
    median: float
    noise: float = 0.0


CLIFFS = {
    "settling": Objective(settling, 3, 3.2, 56.53),
    "mountain_car": Objective(mountain_car, 3, -99.4874, -92.11),
    "burner": Objective(burner, 3, -13.8654, 0),
    "network": Objective(network, 4, 0.150577, 2.019),
    "step_ellipsoid": Objective(partial(bbob, 7), 4, 0, 291.3),
    "chemostat": Objective(chemostat, 3, -3.13385, 0.3254, noise=0.05),
}
RAGGED = {
    "inventory": Objective(inventory, 3, 20.8736, 39.9),
    "annealing": Objective(annealing, 3, 8.07288, 13.48),
    "pendulum": Objective(pendulum, 4, 221.258, 262.1),
    "adam": Objective(adam, 4, 0.00372532, 3.333),
    "schaffers": Objective(partial(bbob, 17), 3, 0, 41.88),
}
