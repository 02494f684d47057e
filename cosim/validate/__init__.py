"""From a study and a policy to a report with a verdict. `workflow.validate_study` lists the stages.

- `policies/` decides which policy runs, and which baselines run beside it.
- `simulation` runs one controller, and `judgement` analyses the run that is judged.
- `record` assembles the report from `verdict` and `sections/`.
- `economic` and `inspection` make the reports of `cosim dispatch` and `cosim inspect`.
"""
