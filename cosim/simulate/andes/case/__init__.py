"""Building an initialised ANDES system from a case file.

`loading.load_case` makes the system: through `build` for PSS/E and MATPOWER files, and through `formats` for
ANDES's own. `startup.initialise` then solves its power flow and initialises its dynamics. The other modules
explain what these steps changed, or why they failed.
"""
