"""Four more grids, each trained with a proportional path and no price on mileage, and validated in ANDES.

python validation/proportional_grids.py
"""

import sys

import cosim


def main():
    print("| study | cap, MW/Hz a unit | nadir, Hz | in the surrogate | settling, s | certificate | passes |")
    print("| --- " * 7 + "|")
    passed = []
    for name in ("ieee14", "kundur", "npcc", "wecc"):
        study = cosim.load_study(name, settings={"control": {"proportional": True}})
        report = cosim.validate_study(study)
        run = report.runs.loc["policy"]
        figures = f"{run.nadir_hz:.4f} | {run.surrogate_nadir_hz:.4f} | {run.settling_s:.0f}"
        outcome = f"{report.certificate.status} | {'yes' if report.passed else 'NO'}"
        print(
            f"| `{name}` | {study.settings.control.droop_mw_per_hz:g} | {figures} | {outcome} |", flush=True
        )
        passed.append(report.passed)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
