"""Train for an ANDES system with its own event, run it in two legs, and check where it ends."""

import andes

import cosim

ss = andes.load(andes.get_case("ieee14/ieee14_full.xlsx"), setup=False, no_output=True)
# Loads of constant power, so that altering one counts.
ss.PQ.config.p2p = 1
ss.PQ.config.p2z = 0
ss.add("Alter", t=1.0, model="PQ", dev="PQ_3", src="Ppf", method="+", amount=0.1)

policy = cosim.train_policy(ss, epochs=50)
cosim.attach(ss, policy=policy)
ss.setup()
ss.PFlow.run()
ss.TDS.config.tstep = 0.1  # Enough for this grid, and quicker.

for end_s in (10, 50):
    ss.TDS.config.tf = end_s
    ss.TDS.run()
    report = cosim.check_optimality(ss)
    print(report.checks[["passed", "value", "limit"]])

print(report)
ss.TDS.plot(ss.RLDAI.p, show=False, latex=False, savefig="injections.png")
