"""What cosim concludes from a run. `assessment.assess` is the way in.

- `criteria/` has the checks that decide the verdict, and `scoring` the types that they are written with.
- `figures/` has what is measured from a run, for the checks and for the report.
- `cautions/` has what a reader must know, although no check fails for it.
- `advice` says what to try next when a check fails.
- `trained` tells whether a policy was trained for a study, which decides the advice.
"""
