"""Small random grids, plants and policies, each from a seeded generator."""

import numpy as np

from cosim.control.law import Law
from cosim.control.policy import Policy
from cosim.simulate.swing.model import SwingModel
from cosim.study.costs.functions import Costs
from cosim.study.graph import Graph
from cosim.study.settings import CommunicationSettings, ControlSettings
from cosim.study.units import Units


def connected_pairs(rng, size):
    """A random tree and a few more edges, which may double one."""
    tree = [(node, rng.integers(node)) for node in range(1, size)]
    extra = [rng.choice(size, 2, replace=False) for _ in range(size // 2)]
    return np.array(tree + extra, dtype=int).reshape(-1, 2)


def random_graph(rng, size):
    """A connected graph with random weights."""
    links = Graph.from_pairs(size, connected_pairs(rng, size)).links
    return Graph(size, links, rng.uniform(0.5, 2, len(links)))


def random_units(rng, size, *, power=4, limit_pu=None, costs=None):
    """With `limit_pu`, every unit has a limit of about that size each way, and the first cannot go down."""
    costs = costs or Costs.power_law(rng.uniform(0.2, 1, size), power, rng.uniform(0, 1e-3, size))
    down_pu, up_pu = rng.uniform(0.5, 1.5, (2, size)) * (limit_pu or np.inf)
    if limit_pu:
        down_pu[0] = 0.0
    buses = tuple(range(1, size + 1))
    governed = np.zeros(size, dtype=bool)
    return Units(buses, costs, -down_pu, up_pu, governed, 100.0)


def random_law(rng, units, law, lag_s=0.0, own_delayed=False):
    """The law of this name on a random graph. `lag_s` is the messages' delay."""
    graph = random_graph(rng, len(units))
    control = ControlSettings(law=law, weight=rng.uniform(0.5, 2))
    own_message = "delayed" if own_delayed else "current"
    return Law(units, graph, control, CommunicationSettings(delay_s=lag_s, own_message=own_message))


def random_swing_model(
    rng, *, law="marginal", lag_s=0.0, own_delayed=False, buses=None, unit_count=None, **unit_options
):
    """Three to eight buses with phase shifters. Some have a machine and some a unit, in no order."""
    buses = buses or int(rng.integers(3, 9))
    lines = connected_pairs(rng, buses)
    machine_buses = np.sort(rng.choice(buses, rng.integers(1, buses), replace=False))
    unit_buses = rng.choice(buses, unit_count or rng.integers(2, buses + 1), replace=False)
    return SwingModel(
        frequency_hz=float(rng.choice([50, 60])),
        lines=lines,
        coupling_pu=rng.uniform(8, 20, len(lines)),
        shift_rad=rng.uniform(-0.05, 0.05, len(lines)),
        angle_rad=rng.uniform(-0.15, 0.15, buses),
        damping_pu=rng.uniform(60, 150, buses),
        machine_buses=machine_buses,
        inertia_s=rng.uniform(10, 60, len(machine_buses)),
        unit_buses=unit_buses,
        law=random_law(rng, random_units(rng, len(unit_buses), **unit_options), law, lag_s, own_delayed),
    )


def random_policy(rng, buses):
    """Increasing, with kinks where the states of these grids go."""
    knots_rad = np.sort(rng.uniform(-0.4, 0.4, (len(buses), 5)))
    return Policy(tuple(buses), knots_rad, rng.uniform(1, 8, (len(buses), 6)))
