"""Linearising an ANDES system, and confirming the result against its equations.

`descriptors.linearize` is the way in. It takes ANDES's Jacobian on each of the operating point's `sides`,
adds the `omitted_terms`, and has `nudge` compare the result with the nonlinear equations.
`extract.read_grid` puts the linearisations and the rest of the system into a `Grid`.
"""
