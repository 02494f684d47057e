"""A user's own script, for the tests of `attach` and `check_optimality`."""

import andes


def advance(system, end_s):
    """Run one more leg, and return whether ANDES reached its end."""
    system.TDS.config.tf = end_s
    return system.TDS.run(no_summary=True)


def set_up(system):
    """Return the system with its power flow solved."""
    system.setup()
    system.PFlow.run()
    return system


def stock_system(case):
    """Return one of ANDES's own cases, not yet set up, with its own load model and time step."""
    system = andes.load(andes.get_case(case), setup=False, no_output=True, default_config=True)
    system.TDS.config.no_tqdm = 1
    return system
