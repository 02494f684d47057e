"""The controller in an ANDES system that the user drives."""

from dataclasses import replace
from typing import get_args

from cosim.checks.assessment import Outcome
from cosim.checks.trained import study_for
from cosim.core.errors import InputError, suggestion
from cosim.core.threads import one_blas_thread
from cosim.linear.certificate.study import not_covered
from cosim.linear.loop import require_sampled_modes
from cosim.linear.plant import full_plants
from cosim.linear.stability import Stability, analyse
from cosim.loading.consistency import check_events
from cosim.loading.study import StudyLike, as_study, load_study, with_events
from cosim.report.report import Report
from cosim.simulate.andes.case.stored_controller import stored_controller
from cosim.simulate.andes.case.user_system import (
    System,
    apply_raw_frequency,
    reader_notes,
    running_frequencies_hz,
)
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.run.as_run import ScriptRecorder, require_frequency
from cosim.simulate.andes.run.engines import choose_engine, use_engine
from cosim.simulate.andes.run.inject import inject, recorded_run, require_open
from cosim.simulate.equilibria import stability_of
from cosim.study.settings import Engine
from cosim.validate.judgement import Judgement
from cosim.validate.policies import PolicyChoice, choose_policy
from cosim.validate.record import validation_report


def attach(
    system: System,
    study: StudyLike | None = None,
    *,
    policy: PolicyChoice = None,
    events: bool = False,
    engine: Engine | None = None,
) -> RLDAI:
    """Add the controller to a system from `andes.load(case, setup=False)`, before `system.setup()`.

    The system's settings, load model and events stay as they are. Only the devices of a raw file that
    ANDES has left at 60 Hz get the file's frequency, and a sampled controller ends a step on each sample.
    A step that only rounding would leave before an event or the final time is not taken.

    Args:
        system: The ANDES system.
        study: The units, costs and graph: a `Study`, or anything that `load_study` takes.
            By default they are derived from the system. A case that `andes.io` wrote with a controller
            gets that one back, with its policy.
        policy: A `Policy`, a file, "linear:GAIN", "pi:GAIN:MW_PER_HZ", "agc", "none" or a
            `SampledController`. By default the study's, trained if missing.
        events: Also schedule the study's events.
        engine: "compiled" takes this system's steps as machine code, with the same results. By default the
            study's `simulation.engine`, or else "andes".

    Returns:
        The ANDES model, also found as `system.RLDAI`, with the variables `s`, `cmd`, `p` and `msg`.

    Raises:
        InputError: If the system is set up already, or the study or the policy does not fit it.
        TrainingError: If a policy had to be trained, and none keeps the damping floor.

    Example:
        >>> import andes
        >>> ss = andes.load(andes.get_case("ieee14/ieee14_full.xlsx"), setup=False, no_output=True)
        >>> cosim.attach(ss, "ieee14").n
        5
    """
    require_open(system)
    if engine is not None and engine not in get_args(Engine):
        raise InputError(
            f"engine is {engine!r}. {suggestion(str(engine), get_args(Engine))}",
            kind="unknown",
            field="engine",
        )
    stored = stored_controller(system) if study is None else None
    if stored:
        if stored.sampled and policy is None:
            raise InputError(
                f"{system.files.case} was written with a sampled controller, which no file can hold. "
                "Give it again as policy=.",
                kind="missing",
                file=system.files.case,
                field="policy",
            )
        study = replace(
            load_study(
                system,
                units=stored.units,
                ratings=stored.ratings,
                areas=stored.areas,
                settings=stored.settings,
            ),
            graph=stored.graph,
            unit_generators=stored.unit_generators,
        )
        policy = (stored.policy or "none") if policy is None else policy
    study = as_study(system if study is None else study)
    require_frequency(study, running_frequencies_hz(system))
    named_controller = choose_policy(study, policy)  # Training may take its noise from the events.
    study = study_for(study, named_controller.policy)
    if named_controller.policy:
        require_sampled_modes(study)
    if not events:
        study = with_events(study, [], study.name)
    study = replace(study, notes=tuple(dict.fromkeys([*reader_notes(system), *study.notes])))
    controller = inject(system, study, named_controller, scheduled=events)
    if stored:
        stored.restore_parameters(controller)
    controller.recorder = ScriptRecorder(system)
    use_engine(system, choose_engine(study, "script", requested=engine).engine)
    apply_raw_frequency(system)
    return controller


@one_blas_thread()
def check_optimality(system: System) -> Report:
    """Judge what a system with an attached controller has simulated so far, by the checks of `validate`.

    The modes and the certificate are of the system itself, with the lags and the meters that it ran with.
    The certificate is withheld where the script changed the loop in the course of the run.

    Args:
        system: The ANDES system, after `TDS.run()`.

    Returns:
        The report of that one run.

    Raises:
        InputError: If the system has no controller or no run, its sampled controller failed, or the
            controller was changed in a way that no study describes.
        SolverError: If Ipopt finds no optimum.

    Example:
        >>> import andes
        >>> ss = andes.load(andes.get_case("ieee14/ieee14_full.xlsx"), setup=False, no_output=True)
        >>> model = cosim.attach(ss, "ieee14", events=True)
        >>> ss.TDS.config.tf, ss.TDS.config.tstep, ss.TDS.config.no_tqdm = 40, 0.1, 1
        >>> ran = ss.setup() and ss.PFlow.run() and ss.TDS.run()
        >>> cosim.check_optimality(ss).passed
        True
    """
    study, run = recorded_run(system)
    # The study's events were checked on its own grid, and a trip of what this one lacks does nothing.
    check_events(study, study.events, "The ANDES system")
    named_controller = system.RLDAI.named_controller
    recorder = system.RLDAI.recorder
    rest_plants = full_plants(study)
    stability = _as_started(stability_of(study, named_controller.controller, run, rest_plants), recorder)
    outcome = Outcome(named_controller, run, stability)
    # What the study says of events and of the case's loading was not applied to this system.
    assumed = {key: why for key, why in study.assumed.items() if key not in ("events", "simulation.limit_s")}
    notes = tuple(note for note in study.notes if getattr(note, "kind", None) != "case_events")
    study = replace(study, assumed=assumed, notes=notes)
    judgement = None
    if named_controller.policy and recorder.not_certifiable:
        withheld = not_covered(f"{recorder.not_certifiable}, and a proof is of one whole, unchanged loop")
        judgement = Judgement.of(study, outcome, lambda _: withheld)
    return validation_report(
        study, {"policy": outcome}, {}, simulator="andes", rest_plants=rest_plants, judgement=judgement
    )


def _as_started(stability: Stability, recorder: ScriptRecorder) -> Stability:
    """Return the modes with those at rest taken for the units and the links that were in service then."""
    if not stability.points:
        return stability
    whole_graph = stability.points[0].loop.study.graph
    if recorder.first_active.all() and len(recorder.first_graph.links) == len(whole_graph.links):
        return stability
    points = []
    for point in stability.points:
        started = replace(point.loop, graph=recorder.first_graph, active=recorder.first_active)
        points.append(replace(point, loop=started) if point.when == "at rest" else point)
    return analyse(points)
