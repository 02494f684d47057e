"""The models behind a verdict, for users' own analysis."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.core.errors import InputError
from cosim.core.threads import one_blas_thread
from cosim.core.types import Array
from cosim.dispatch.open_model import Model, build
from cosim.linear.plant import error_output, full_plants, plant_for_load
from cosim.linear.reduction import reduce_plant
from cosim.loading.areas import demands_mw
from cosim.loading.study import StudyLike, as_study


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel:
    """The state-space model dx/dt = a·x + b·u, y = c·x + d·u, for changes from the operating point.

    Attributes:
        a: The state matrix, for time in seconds.
        b: The input matrix.
        c: The output matrix.
        d: The feedthrough matrix, which is zero.
        inputs: The names of u: `command_mw[BUS]` for each unit, before its actuator, then `load_mw[BUS]`
            for each bus.
        outputs: The names of y: `measured_hz[BUS]` for each unit's meter, then `deviation_hz[MACHINE]` for
            each machine's speed. With control areas, `interchange_mw[AREA]` follows: the change in each
            area's export, after its filter.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    inputs: list[str]
    outputs: list[str]

    def __repr__(self) -> str:
        return f"LinearModel({len(self.a)} states, {len(self.inputs)} inputs, {len(self.outputs)} outputs)"


@one_blas_thread()
def linear_model(
    study: StudyLike, *, reduced: bool = False, load: Literal["rise", "fall"] = "rise"
) -> LinearModel:
    """Return the plant of secondary control: the linearised grid, with the units' actuators and meters.

    The angle reference leaves it a pole at zero, which no output shows.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        reduced: Give the balanced truncation that training uses, of at most 160 states.
        load: The direction of the load change that it is for. The two differ where governors start on
            a limit. Both are linearised outside any deadbands.

    Returns:
        Its matrices and the names of its signals.

    Raises:
        InputError: If the study cannot be loaded, if `load` is neither word, or if the plant has over 2,500
            states and is not to be reduced.

    Example:
        >>> plant = cosim.linear_model("ieee14", reduced=True)
        >>> plant.inputs[0], plant.outputs[0]
        ('command_mw[1]', 'measured_hz[1]')
        >>> import scipy.signal
        >>> system = scipy.signal.StateSpace(plant.a, plant.b, plant.c, plant.d)
    """
    if load not in ("rise", "fall"):
        raise InputError(f"load is {load!r}. Give 'rise' or 'fall'.", kind="invalid", field="load")
    study = as_study(study)
    grid = study.grid
    plant = plant_for_load(full_plants(study), 1 if load == "rise" else -1)
    if reduced:
        dense = reduce_plant(plant)
    else:
        dense = plant.dense(f"{study.name}: linear_model", "Give reduced=True.")

    inputs = [*_signal_names("command_mw", study.buses), *_signal_names("load_mw", grid.buses)]
    input_matrix = np.hstack([dense.unit_input, dense.load_input]) / grid.base_mva

    outputs = [
        *_signal_names("measured_hz", study.buses),
        *_signal_names("deviation_hz", [machine.name for machine in grid.machines]),
        *_signal_names("interchange_mw", study.control_areas.metered),
    ]
    measured_hz = -error_output(study, dense)
    deviation_hz = dense.speed_output * grid.frequency_hz
    interchange_mw = dense.interchange_output * grid.base_mva
    return LinearModel(
        a=dense.a.copy(),
        b=input_matrix,
        c=np.vstack([measured_hz, deviation_hz, interchange_mw]),
        d=np.zeros((len(outputs), len(inputs))),
        inputs=inputs,
        outputs=outputs,
    )


def _signal_names(quantity: str, locations: Iterable[object]) -> list[str]:
    # python-control allows no dot in a name.
    return [f"{quantity}[{location}]".replace(".", "_") for location in locations]


def dispatch_model(study: StudyLike, *, demand_mw: float | Mapping[int | str, float]) -> Model:
    """Return the economic dispatch as a Pyomo model, to extend and solve with `solve_model` or any solver.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        demand_mw: The change in demand, of either sign. With control areas, a dict gives each one's, and a
            number is shared by their load.

    Returns:
        A `ConcreteModel`. Over the set `buses` it has the variable `injection_mw`, with the units' limits
        as bounds, and the expression `unit_cost`. `cost` is the objective, `balance` the constraint, and
        `demand_mw` a mutable parameter. After a solve, `dual[balance]` is the cost of one more MW.
        With control areas, those last two are over the set `areas`.

    Raises:
        InputError: If the study cannot be loaded, or the demand is beyond the units' limits.

    Example:
        >>> import pyomo.environ as pyo
        >>> model = cosim.dispatch_model("ieee14", demand_mw=50)
        >>> model.tie = pyo.Constraint(expr=model.injection_mw[1] + model.injection_mw[2] <= 10)
        >>> solver = cosim.solve_model(model)
        >>> round(pyo.value(model.tie.body), 4), model.dual[model.tie] < 0
        (10.0, True)
    """
    study = as_study(study)
    return build(study.units, demands_mw(study, demand_mw))
