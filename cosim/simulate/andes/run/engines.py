"""Which engine takes a system's steps."""

from typing import Any

from cosim.study.events.moving import MINUTE_S
from cosim.study.settings import Engine
from cosim.study.study import Study


def engine_for(study: Study) -> Engine:
    """The study's, or else plain ANDES unless the events go on for more than a minute."""
    begins_s = min((event.time_s for event in study.events), default=0.0)
    is_long = any(event.end_s > begins_s + MINUTE_S for event in study.events)
    return study.settings.simulation.engine or ("compiled" if is_long else "andes")


def use_engine(system: Any, engine: Engine) -> None:
    """From its next step on. The system has a controller."""
    controller = system.RLDAI
    if engine == controller.engine:
        return
    if controller.compiled is None:
        from cosim.simulate.andes.compiled.engine import CompiledEngine

        controller.compiled = CompiledEngine(system)
    (controller.compiled.install if engine == "compiled" else controller.compiled.remove)()
    controller.engine = engine


def take_step(system: Any) -> bool:
    """By the engine in use, whatever stands in for `TDS.itm_step`."""
    controller = system.RLDAI
    tds = system.TDS
    return bool(controller.compiled.step() if controller.engine == "compiled" else tds.method.step(tds))
