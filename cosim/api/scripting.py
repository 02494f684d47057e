"""The controller in an ANDES system that the user drives."""

from dataclasses import replace
from typing import get_args

from cosim.checks.assessment import Outcome
from cosim.core.errors import InputError, suggestion
from cosim.core.threads import one_blas_thread
from cosim.linear.certificate.study import not_covered
from cosim.linear.loop import require_sampled_modes
from cosim.linear.plant import full_plants
from cosim.linear.stability import Stability, analyse
from cosim.loading.consistency import check_events
from cosim.loading.study import StudyLike, as_study, load_study, with_events
from cosim.report.report import Report
from cosim.simulate.andes.case.stored_controller import StoredController, stored_controller
from cosim.simulate.andes.case.user_system import (
    System,
    apply_raw_frequency,
    reader_notes,
    running_frequencies_hz,
)
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.run.engines import choose_engine
from cosim.simulate.andes.run.inject import inject, require_open
from cosim.simulate.andes.run.results import script_run
from cosim.simulate.andes.run.script.as_run import require_frequency
from cosim.simulate.andes.run.script.log import ScriptLog
from cosim.simulate.andes.run.session import session_of
from cosim.simulate.equilibria import stability_of
from cosim.study.settings import Engine
from cosim.study.study import Study
from cosim.validate.judgement import Judgement
from cosim.validate.policies import PolicyChoice, resolve_policy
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
        TrainingError: If a policy had to be trained, and none keeps the minimum damping.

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
        policy = _stored_policy(system, stored) if policy is None else policy
        study = _stored_study(system, stored)
    study = as_study(system if study is None else study)
    require_frequency(study, running_frequencies_hz(system))
    # The policy comes before the events are dropped, since training may take its noise from them.
    study, named_controller = resolve_policy(study, policy)
    if named_controller.policy:
        require_sampled_modes(study)
    if not events:
        study = with_events(study, [], study.name)
    distinct_notes = dict.fromkeys([*reader_notes(system), *study.notes])
    study = replace(study, notes=tuple(distinct_notes))

    session = inject(system, study, named_controller, scheduled=events)
    if stored:
        stored.restore_parameters(session.model)
    session.watch_script()
    session.use_engine(choose_engine(study, "script", requested=engine).engine)
    apply_raw_frequency(system)
    return session.model


def _stored_policy(system: System, stored: StoredController) -> PolicyChoice:
    """Return the policy that a case was written with."""
    if stored.sampled:
        raise InputError(
            f"{system.files.case} was written with a sampled controller, which no file can hold. "
            "Give it again as policy=.",
            kind="missing",
            file=system.files.case,
            field="policy",
        )
    return stored.policy or "none"


def _stored_study(system: System, stored: StoredController) -> Study:
    """Return the study that a case was written with, on the system as it is now."""
    study = load_study(
        system, units=stored.units, ratings=stored.ratings, areas=stored.areas, settings=stored.settings
    )
    return replace(study, graph=stored.graph, unit_generators=stored.unit_generators)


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
    session = session_of(system)
    named_controller = session.named_controller
    simulated = script_run(session)
    study = simulated.study
    # The study's events were checked on its own grid, and a trip of what this one lacks does nothing.
    check_events(study, study.events, "The ANDES system")
    rest_plants = full_plants(study)
    stability = stability_of(study, named_controller.controller, simulated.run, rest_plants)
    outcome = Outcome(named_controller, simulated.run, _as_started(stability, simulated.log))

    study = _without_unapplied_remarks(study)
    judgement = None
    not_certifiable = simulated.log.not_certifiable
    if named_controller.policy and not_certifiable:
        withheld = not_covered(f"{not_certifiable}, and a proof covers only the whole, unchanged loop")
        judgement = Judgement.of(study, outcome, lambda _: withheld)
    return validation_report(
        study, {"policy": outcome}, {}, simulator="andes", rest_plants=rest_plants, judgement=judgement
    )


def _without_unapplied_remarks(study: Study) -> Study:
    """Return the study without its assumptions and notes on events and on time, which the script decides."""
    assumed = {key: why for key, why in study.assumed.items() if key not in ("events", "simulation.limit_s")}
    notes = tuple(note for note in study.notes if getattr(note, "kind", None) != "case_events")
    return replace(study, assumed=assumed, notes=notes)


def _as_started(stability: Stability, log: ScriptLog) -> Stability:
    """Return the modes, with the initial ones taken for the units and links that were in service then."""
    if not stability.points:
        return stability
    whole_graph = stability.points[0].loop.study.graph
    if log.first_active.all() and len(log.first_graph.links) == len(whole_graph.links):
        return stability
    points = []
    for point in stability.points:
        started = replace(point.loop, graph=log.first_graph, active=log.first_active)
        points.append(replace(point, loop=started) if point.when == "at rest" else point)
    return analyse(points)
