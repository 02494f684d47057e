"""The case's own control areas on three grids, under a policy trained for them, linear DAI and AGC.

python validation/control_areas.py
"""

import cosim

SETTINGS = {"control": {"areas": "case"}, "agc": {"baseline": True}}
RUNS = ("policy", "linear", "agc")


def main():
    print("| study | areas | passes | nadir, Hz | settling, s | off schedule at the end, MW | AGC |")
    print("| --- " * 7 + "|")
    for name in ("ieee39", "kundur", "npcc"):
        study = cosim.load_study(name, settings=SETTINGS)
        report = cosim.validate_study(study, policy=cosim.train_policy(study))
        runs = report.runs.loc[list(RUNS)]
        columns = ("passed", ""), ("nadir_hz", ".3f"), ("settling_s", ".0f"), ("interchange_error_mw", ".2f")
        cells = " | ".join(", ".join(format(value, form) for value in runs[key]) for key, form in columns)
        print(
            f"| `{name}` | {len(report.areas)} | {cells} | {runs.label.agc}; {report.certificate.status} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
