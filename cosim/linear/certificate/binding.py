"""Saving a certificate together with what it is about, so that the verifier can tell them from any other."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim import verify
from cosim.linear.certificate.sides import cut_loop
from cosim.linear.plant import Plant
from cosim.study.study import Study


def bind_certificate(report: dict[str, Any], study: Study, plants: Sequence[Plant]) -> bytes:
    """Add the digests of its subject to the certificate in a report's JSON, and return the loop file.

    `plants` are those that the certificate was found on. A certificate with no proofs has no file.
    """
    certificate = report["certificate"]
    if not certificate["proofs"]:
        return b""
    arrays: dict[str, Any] = {verify.BOUND_KEY: np.array(True)}
    for side, plant in enumerate(plants):
        loop = cut_loop(study, plant, has_proportional_path=bool(certificate["droop_low"]))
        arrays |= {f"{name}_{side}": array for name, array in loop.arrays().items()}
    certificate["digests"] = verify.digests_of(report, arrays)
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()
