"""What one device of an initialised ANDES system does, apart from the grid round it."""

import numpy as np

from cosim.simulate.andes.linearize.descriptors import jacobian


def row(system, variable):
    """Of the model's last device."""
    return variable.a[-1] + system.dae.n * (variable.v_code == "y")


def response(model, source, target, s):
    """The transfer function from one variable to another, with every other input held."""
    system = model.system
    dae = model.system.dae
    own = [row(system, variable) for variable in (*model.states.values(), *model.algebs.values())]
    matrix = jacobian(system).toarray()
    times = np.r_[dae.Tf, np.zeros(dae.m)]
    column = row(system, getattr(model, source))
    solved = np.linalg.solve(s * np.diag(times[own]) - matrix[np.ix_(own, own)], matrix[own, column])
    return solved[own.index(row(system, getattr(model, target)))]


def pushed(model, name, value, equation):
    """The right-hand side of one equation once a variable has another value."""
    system = model.system
    variable = getattr(model, name)
    getattr(system.dae, variable.v_code)[variable.a[-1]] = value
    system.vars_to_models()
    system.TDS.fg_update(system.exist.pflow_tds)
    return system.dae.fg[row(system, getattr(model, equation))]
