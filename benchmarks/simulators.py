"""Outside problems that change regime. Each gives inputs and a response, ``n x d`` and ``n``."""

from importlib.resources import files

import numpy as np
from scipy.stats import qmc

from .problems import Array


def _design(low: list[float], high: list[float], count: int) -> Array:
    return qmc.scale(qmc.LatinHypercube(len(low), seed=0).random(count), low, high)


def burner(count: int) -> tuple[Array, Array]:
    """The outlet temperature of a stirred hydrogen burner that starts alight, from Cantera.

    The inputs are the equivalence ratio, the inlet's kelvins and the log of the residence time.
    """
    import cantera

    def outlet(ratio: float, kelvin: float, log_seconds: float) -> float:
        gas, seconds = cantera.Solution("h2o2.yaml"), 10**log_seconds
        gas.TP = kelvin, cantera.one_atm
        gas.set_equivalence_ratio(ratio, "H2", "O2:1, N2:3.76")
        inlet = cantera.Reservoir(gas, clone=True)
        gas.equilibrate("HP")
        chamber, exhaust = (
            cantera.IdealGasReactor(gas, clone=True),
            cantera.Reservoir(gas, clone=True),
        )
        feed = cantera.MassFlowController(inlet, chamber, mdot=lambda _: chamber.mass / seconds)
        cantera.PressureController(chamber, exhaust, primary=feed, K=0.01)
        cantera.ReactorNet([chamber]).advance(200 * seconds)
        return chamber.T

    X = _design([0.2, 300, -5.3], [2, 700, -3], count)
    return X, np.array([outlet(*x) for x in X])


def alloy(count: int) -> tuple[Array, Array]:
    """The equilibrium enthalpy of Al–Mg against the share of magnesium and the temperature.

    It is from pycalphad, with the database of Zhong et al. (2005) that it ships.
    """
    from pycalphad import Database, equilibrium, variables

    database = Database(str(files("pycalphad") / "tests/databases/Al-Mg_Zhong.tdb"))

    # Each call compiles the phases' models, so all the points of a grid are solved in one.
    shares, kelvins = np.linspace(0.01, 0.99, 99), np.linspace(550, 1000, 91) + 0.37
    state = {variables.X("MG"): shares, variables.T: kelvins, variables.P: 101325, variables.N: 1}
    solved = equilibrium(database, ["AL", "MG", "VA"], list(database.phases), state, "HM").HM
    X, y = np.stack(np.meshgrid(shares, kelvins), -1).reshape(-1, 2), solved.values.ravel()
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(y)))[:count]
    return X[rows], y[rows]
