"""The sections of a report, each made from a study, a run or an optimum.

A record saves only the fields that were set, so an optional figure is assigned only where it applies.
"""
