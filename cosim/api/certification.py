"""A policy's stability certificate by itself, with nothing simulated."""

from cosim.core.threads import one_blas_thread
from cosim.linear.certificate.record import Certificate
from cosim.linear.certificate.study import certificate_of
from cosim.linear.plant import full_plants
from cosim.loading.study import StudyLike, as_study
from cosim.validate.policies import PolicyChoice, resolve_policy


@one_blas_thread()
def certify(study: StudyLike, *, policy: PolicyChoice = None) -> Certificate:
    """Prove that the loop settles on the linearised grid, from any state and after any constant load change.

    The proof is a Zames-Falb multiplier. It holds for all curves whose slopes lie within the policy's.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        policy: A `Policy`, a file or "linear:GAIN". By default the study's, trained if missing.

    Returns:
        The certificate, with `holds`. Where that is false, `status` and `text` say why: none was found,
        the method does not cover the study, or the study is too large. None of these means unstable.

    Raises:
        InputError: For a wrong study or policy.
        TrainingError: If a policy had to be trained, and none has the minimum damping.

    Example:
        >>> certificate = cosim.certify("ieee14")
        >>> certificate.holds, certificate.margin > 0.1
        (True, True)
        >>> cosim.certify("ieee14", policy="linear:1").status
        'not_found'
    """
    study, named_controller = resolve_policy(as_study(study), policy)
    return certificate_of(study, named_controller.controller, full_plants(study))
