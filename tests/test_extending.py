"""The page on extending, applied to a copy of the package."""

import json
import re
import shutil

import numpy as np
import pytest

from tests.support.four_buses import BASE
from tests.support.paths import ROOT
from tests.support.processes import run_python

pytestmark = pytest.mark.slow


SCRIPT = """
import json, sys, cosim
from cosim.validate import workflow
events = [
    {"type": "load_step", "bus": 3, "power_mw": 5.0},
    {"type": "load_pulse", "bus": 3, "power_mw": 5.0, "duration_s": 1.0},
]
settings = {"control": {"leak_per_s": 0.2}, "events": events, "simulation": {"limit_s": 30.0, "step_s": 0.1}}
study = cosim.load_study(sys.argv[1], settings=settings)
workflow.tuned_gain = lambda *_, **__: 0.1
found = {"zeta": study.units.costs.zeta.tolist()}
for simulator in ("andes", "reduced model"):
    report = cosim.validate_study(study, policy="linear:0.1", simulator=simulator)
    found[simulator] = report.data | {"state_rad": report.trajectories["policy"].state_rad.iloc[-1].tolist()}
print(json.dumps(found))
"""


def test_the_page_is_true(tmp_path):
    shutil.copytree(ROOT / "cosim", tmp_path / "cosim", ignore=shutil.ignore_patterns("__pycache__"))
    page = (ROOT / "docs" / "extending.md").read_text()
    for name, block in re.findall(r"```diff\n--- (\S+)\n(.*?)```", page, re.DOTALL):
        old, new = ("".join(line[1:] for line in block.splitlines(True) if line[0] != sign) for sign in "+-")
        text = (tmp_path / name).read_text()
        assert text.count(old) == 1, (name, old)
        (tmp_path / name).write_text(text.replace(old, new))
    assert len(set(re.findall(r"--- (cosim\S+)", page.partition("## A check")[0]))) <= 3

    found = json.loads(run_python(tmp_path, "-c", SCRIPT, BASE))
    shares = 1 / np.array(found.pop("zeta"))
    for report in found.values():
        # Summed over the units by their shares, the consensus cancels and the leak balances the frequency.
        offset_hz = -0.2 * np.average(report["state_rad"], weights=shares) / (2 * np.pi)
        assert report["runs"]["policy"]["final_offset_hz"] == pytest.approx(offset_hz, rel=0.02)
        assert report["dispatch"]["demand_by_cause_mw"]["event"] == pytest.approx(5)
        assert [check["passed"] for check in report["checks"][:3]] == [True, True, False]
        assert report["checks"][0]["title"] == "Frequency changes slowly"
    nadirs_hz = [report["runs"]["policy"]["nadir_hz"] for report in found.values()]
    assert nadirs_hz[0] == pytest.approx(nadirs_hz[1], rel=0.03)
    assert "the reduced model" in report["verdict"]
