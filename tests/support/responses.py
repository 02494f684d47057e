"""How an initialised ANDES system responds: one device by itself, or the four-bus grid to a step of load."""

import numpy as np

from cosim.simulate.andes.devices import dae_rows
from cosim.simulate.andes.linearize.descriptors import jacobian
from cosim.simulate.andes.quiet import quiet

SMALL_STEP_PU = 2e-3
_LOAD_BUS = 2
"""The position of bus 3."""


def _row(model, name):
    """The DAE's row of a variable of the model's last device."""
    return dae_rows(model.system.dae, getattr(model, name))[-1]


def response(model, source, target, s):
    """The transfer function from one variable of a device to another, with every other input held."""
    dae = model.system.dae
    rows = [_row(model, name) for name in (*model.states, *model.algebs)]
    matrix = jacobian(model.system).toarray()
    time_constants_s = np.r_[dae.Tf, np.zeros(dae.m)]
    pencil = s * np.diag(time_constants_s[rows]) - matrix[np.ix_(rows, rows)]
    variables = np.linalg.solve(pencil, matrix[rows, _row(model, source)])
    return variables[rows.index(_row(model, target))]


def pushed(model, name, value, equation):
    """Give a device's variable another value, and return the right-hand side of one of its equations."""
    system = model.system
    variable = getattr(model, name)
    getattr(system.dae, variable.v_code)[variable.a[-1]] = value
    system.vars_to_models()
    system.TDS.fg_update(system.exist.pflow_tds)
    return system.dae.fg[_row(model, equation)]


def simulated(system, step_s, end_s, load_pu):
    """The changes of every speed and then every voltage in plain ANDES, after a step of P + jQ at bus 3."""
    rows = np.r_[system.GENROU.omega.a, dae_rows(system.dae, system.Bus.v)]
    start = system.dae.xy[rows]
    system.PQ.Ppf.v[0] += load_pu.real
    system.PQ.Xeq.v[0] += load_pu.imag / system.PQ.v.v[0] ** 2
    config = system.TDS.config
    config.tf = end_s + step_s / 2
    config.tstep = step_s
    config.no_tqdm = 1
    config.tol = 2e-7
    config.reset_tiny = 0
    # With its own Jacobian, Newton's method may need many iterations.
    config.max_iter = 200
    config.chatter_iter = 200
    with quiet():
        assert system.TDS.run(), system.TDS.err_msg
    return system.dae.ts.xy[:, rows] - start


def predicted(descriptor, times_s, load_pu):
    """The same as `simulated` from the linear model, by the trapezoid rule as ANDES applies it."""
    matrix = descriptor.jacobian.toarray()
    size = len(descriptor.time_constants)
    inputs = np.zeros(size)
    inputs[descriptor.angle_rows[_LOAD_BUS]] = load_pu.real
    inputs[descriptor.voltage_rows[_LOAD_BUS]] = load_pu.imag
    watched = np.r_[descriptor.speed_rows, descriptor.voltage_rows]
    values = np.zeros(size)
    rates = np.zeros(size)
    changes = []
    for step_s in np.diff(times_s, prepend=0):
        inertia = 2 * descriptor.time_constants / step_s
        state_rates = np.where(inertia > 0, rates, 0.0)
        values = np.linalg.solve(np.diag(inertia) - matrix, inertia * values + state_rates + inputs)
        rates = matrix @ values + inputs
        changes.append(values[watched])
    return np.array(changes)


def linear_model_error(system, descriptor, step_s=0.1, end_s=3.0):
    """The largest difference in any speed or voltage after a small step, as a fraction of its own swing."""
    actual = simulated(system, step_s, end_s, SMALL_STEP_PU)
    difference = predicted(descriptor, system.dae.ts.t, SMALL_STEP_PU) - actual
    return (np.abs(difference).max(axis=0) / np.abs(actual).max(axis=0)).max()
