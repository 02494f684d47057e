"""Choosing training's result: the best candidate that passes on the full model, or else the single gain."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.control.policy import Policy
from cosim.linear.certificate.study import certificate_of
from cosim.study.study import Study
from cosim.train.checkpoint import Candidate, Checkpoint
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.optimizer import set_parameters
from cosim.train.problem import HeldOut, Problem

# The full model may reject the best candidate, so it is also tried at these fractions of the way from the
# single gain.
_RETREAT_FRACTIONS = (1.0, 0.9, 0.75, 0.5, 0.25)
# Training aims for a reserve above the minimum damping. A candidate must keep this fraction of it.
_STRICTNESS = 0.5


class Choice(NamedTuple):
    """A policy that training may return."""

    policy: Policy
    held_out: HeldOut
    epoch: int
    """The epoch that it comes from, or 0 for the single gain."""
    certificate: str | None
    """What was proved. It is empty if no certificate is asked for, and None if one is and the proof fails."""


class _Option(NamedTuple):
    """A candidate's network, as it was trained or part of the way back to the single gain."""

    network: MonotoneNetwork
    epoch: int
    score: float


def single_gain_choice(problem: Problem, gain: float, *, with_proportional_path: bool) -> Choice:
    """Return linear DAI at this gain, with a flat proportional path if the policy's form needs one."""
    held_out = problem.held_out(problem.network(gain, segments=1))
    droop_pu_per_hz = 0.0 if with_proportional_path else None
    policy = Policy.linear(problem.study.units.buses, gain, droop_pu_per_hz=droop_pu_per_hz)
    return Choice(policy, held_out, epoch=0, certificate=_prove(problem, policy))


def best_choice(problem: Problem, network: MonotoneNetwork, state: Checkpoint, single: Choice) -> Choice:
    """Return the best trained candidate that meets every requirement, or else `single`.

    Each candidate's parameters are loaded into `network` in turn.
    """
    study = problem.study
    # Whatever has a certificate is better than a single gain without one.
    loss_to_beat = np.inf if single.certificate is None else single.held_out.loss
    for option in _acceptable_options(problem, network, state, loss_to_beat):
        policy = centred_on_dispatch(study, option.network.policy(study.units.buses))
        certificate = _prove(problem, policy)
        if certificate is not None:
            return Choice(policy, problem.held_out(option.network), option.epoch, certificate)
    return single


def centred_on_dispatch(study: Study, policy: Policy) -> Policy:
    """Return the policy with its knots centred on the dispatch at the initial operating point.

    Training works in changes from that dispatch, which unequal costs in money move away from zero.
    """
    initial_pu = study.units.equilibrium_command_pu(0.0)
    shift_rad = policy.state(-initial_pu)
    return replace(policy, knots_rad=policy.knots_rad - shift_rad[:, None])


def _prove(problem: Problem, policy: Policy) -> str | None:
    """Return `Choice.certificate` for a policy. A conditional proof will do if no other is possible."""
    if not problem.study.settings.certificate.is_trained_for:
        return ""
    certificate = certificate_of(problem.study, policy, problem.full_plants, with_widest=False)
    is_conditional = certificate.status == "not_covered" and certificate.proofs
    return certificate.text if certificate.holds or is_conditional else None


def _acceptable_options(
    problem: Problem, network: MonotoneNetwork, state: Checkpoint, loss_to_beat: float
) -> Iterator[_Option]:
    """Yield those that beat the single gain and are damped enough on the full model, the best first."""
    if not problem.enforces_damping:
        best = state.candidates[0]
        set_parameters(network, best["parameters"])
        yield _Option(network, best["epoch"], best["score"])
        return

    segments = network.outward().integral.shape[-1]
    floor = problem.damping_floor(segments, full=True)
    single_slopes = np.full((len(problem.study.units), segments), state.single_gain)
    if problem.study.grid.has_deadbands and not floor.holds(single_slopes, strictness=0.0):
        loss_to_beat = np.inf  # The single gain hunts inside the deadbands, so any damped policy is better.

    options: list[_Option] = []
    for rank, candidate in enumerate(state.candidates):
        fractions = _RETREAT_FRACTIONS if rank == 0 else (1.0,)
        options += _retreats(problem, network, candidate, state.single_gain, fractions)
    for option in sorted(options, key=lambda option: option.score):
        outward = option.network.outward()
        slopes = outward.integral.numpy(force=True)
        shares = outward.proportional_shares
        droop_shares = None if shares is None else shares.numpy(force=True)
        if option.score < loss_to_beat and floor.holds(slopes, _STRICTNESS, droop_shares):
            yield option


def _retreats(
    problem: Problem,
    network: MonotoneNetwork,
    candidate: Candidate,
    single_gain: float,
    fractions: tuple[float, ...],
) -> Iterator[_Option]:
    """Yield the candidate at each fraction of the way from the single gain, if within the mileage budget."""
    set_parameters(network, candidate["parameters"])
    trained_slopes = network.outward().integral.numpy(force=True)
    trained = problem.held_out(network)
    is_over_budget = trained.mileage_pu_per_min > problem.budget_pu_per_min
    # The candidate's score has the penalties in it. A retreat changes only the loss and the mileage.
    penalty_factor = 1.0 if is_over_budget else candidate["score"] / trained.loss

    for fraction in fractions:
        if is_over_budget:  # The single gain may use all of the budget, so retreat towards no control.
            slopes = fraction * trained_slopes
        else:
            slopes = trained_slopes**fraction * single_gain ** (1 - fraction)
        retreat = problem.network(slopes, segments=slopes.shape[-1])
        if network.proportional_path is not None:
            retreat.proportional_path = network.proportional_path.scaled(fraction)
        held_out = problem.held_out(retreat)
        if held_out.mileage_pu_per_min <= problem.budget_pu_per_min:
            yield _Option(retreat, candidate["epoch"], held_out.loss * penalty_factor)
