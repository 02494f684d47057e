"""Attach a trained policy to an ANDES system with its own event, and check where the run ends."""

import andes

import cosim

ss = andes.load(andes.get_case("ieee14/ieee14_gentrip.xlsx"), setup=False, no_output=True)
ss.Toggle.u.v[1] = 0  # The machine stays out.

policy = cosim.train_policy(ss, epochs=50)
cosim.attach(ss, policy=policy)
ss.setup()

ss.PFlow.run()
ss.TDS.config.tf = 80
ss.TDS.config.tstep = 0.1
ss.TDS.config.criteria = 0
ss.TDS.run()

report = cosim.check_optimality(ss)
print(report)
print(report.units[["injection_mw", "optimal_mw", "marginal_cost"]])
