"""Each bad input to a command gets one line and exit status 2, and nothing is written."""

import shutil
from pathlib import Path

import pytest

from cosim import Policy, load_study
from tests.support import four_buses
from tests.support.commands import run_refused
from tests.support.errors import refused
from tests.support.grids import IEEE14, KUNDUR, case_data, command, write_case

pytestmark = pytest.mark.slow


STUDY = f'format = 1\n[case]\nfile = "andes:{IEEE14}"\n'
BAD_FILES = {
    "key.toml": STUDY + "[control]\nwieght = 3\n",
    "split.toml": STUDY + '[communication]\ngraph = "links.csv"\n',
    "links.csv": "from_bus,to_bus\n1,2\n3,6\n6,8\n",
    "free.csv": "bus,cost\n1,1\n2,0\n",
    "cut.json": '{"format": 1, "kind": "cosim-policy", "units": [{"bus": 1, "kn',
    "noise.xlsx": "not a workbook",
    "taken": "a file",
}
# For each command line, the kind of its error and what else is known of it. base.json has four buses.
REFUSALS = {
    "validate ieee93": ("unknown", {"file": "ieee93"}),
    "validate missing.toml": ("missing", {"file": "missing.toml"}),
    "validate key.toml": ("unknown", {"file": "key.toml", "field": "control.wieght", "naming": "'weight'"}),
    "validate split.toml": ("invalid", {"file": "links.csv", "naming": "bus 1, 2"}),
    "validate noise.xlsx": ("unreadable", {"file": "noise.xlsx"}),
    "validate base.json --units free.csv": ("invalid", {"file": "free.csv", "field": "cost", "line": 3}),
    "validate base.json --policy cut.json": ("unreadable", {"file": "cut.json"}),
    "validate base.json --policy other.json": ("conflict", {"file": "other.json", "naming": "bus 99"}),
    "validate base.json --policy linear:-1": ("invalid", {"field": "policy", "naming": "linear:-1"}),
    "validate base.json --linear-gain 0": ("invalid", {"field": "--linear-gain"}),
    "validate base.json --step 99:10": ("unknown", {"field": "events", "naming": "no bus 99"}),
    "validate base.json --step 3": ("invalid", {"field": "--step", "naming": "BUS:MW"}),
    "validate base.json --step 3:nan": ("invalid", {"field": "--step", "naming": "BUS:MW"}),
    "validate base.json --trip-line 1": ("invalid", {"field": "--trip-line", "naming": "BUS:BUS"}),
    "validate base.json --trip-gen 3": ("unknown", {"field": "events", "naming": "no generator"}),
    "validate base.json --trip-line 1:4": ("unknown", {"field": "events", "naming": "no line"}),
    "validate base.json --trip-gen 2 --simulator surrogate": ("unsupported", {"field": "events"}),
    "validate base.json --set tolerances.load_shedding_hz=0.5": (
        "invalid",
        {"field": "tolerances.load_shedding_hz", "naming": "59.3"},
    ),
    "validate base.json --set weight=3": ("invalid", {"field": "--set", "naming": "SECTION.KEY=VALUE"}),
    "validate base.json --out taken/results": ("unwritable", {"file": "taken"}),
    "train base.json --out key.toml": ("unwritable", {"file": "key.toml", "field": "--out"}),
    "train base.json --set control.weight=1e9": ("too_large", {"field": "control.weight"}),
    "train base.json --epochs 0": ("invalid", {"field": "epochs"}),
    "dispatch base.json --demand nan": ("invalid", {"field": "demand_mw"}),
    "sweep base.json --no-generator-trips --no-line-trips --load-steps 0": ("missing", {"field": "sweep"}),
    "sweep base.json --delay -1": ("invalid", {"field": "sweep.delays_s[1]"}),
    "sweep base.json --inertia-scale nan": ("invalid", {"field": "sweep.inertia_scales[1]"}),
    "sweep base.json --timeout 0": ("invalid", {"field": "sweep.timeout_s"}),
    "sweep base.json --workers -2": ("invalid", {"field": "workers", "naming": "-2"}),
}


@pytest.mark.parametrize("line", REFUSALS)
def test_a_bad_file_or_flag_is_named(capsys, line):
    for name, text in BAD_FILES.items():
        Path(name).write_text(text)
    shutil.copy(four_buses.BASE, "base.json")
    Policy.linear([1, 2, 99], 0.1).save("other.json")
    kind, details = REFUSALS[line]
    with refused(kind, **details):
        run_refused(capsys, *line.split())
    assert not Path("results").exists()


def test_an_unknown_flag_is_named(capsys):
    status, out, err = command(capsys, "validate", "ieee14", "--bogus")
    assert (status, out) == (2, "")
    [line] = err.splitlines()
    assert "--bogus" in line


def without_machines(data):
    for model in set(data) - {"Bus", "PQ", "PV", "Slack", "Line", "Area"}:
        del data[model]


def overloaded(data):
    for load in data["PQ"]:
        load["p0"] *= 30


def with_a_governor_below_its_limit(data):
    data["TGOV1"][1]["VMIN"] = 0.95


def with_negative_damping(data):
    for machine in data["GENROU"]:
        machine["D"] = -30.0


def with_two_nominal_frequencies(data):
    data["GENROU"][0]["fn"] = 50


def without_a_machine_at_the_slack(data):
    for model in ("GENROU", "TGOV1", "EXDC2"):
        del data[model][0]


def with_too_many_buses(data):
    data["Bus"].extend({"idx": 100 + bus} for bus in range(10_000))


@pytest.mark.parametrize(
    ("edit", "kind", "fact"),
    [
        (without_machines, "missing", "--dyr"),
        (overloaded, "no_operating_point", "does not converge"),
        (with_a_governor_below_its_limit, "no_operating_point", "TGOV1 2"),
        (with_negative_damping, "unstable", "GENROU"),
        (with_two_nominal_frequencies, "conflict", "fn"),
        (without_a_machine_at_the_slack, "unsupported", "bus 1"),
        (with_too_many_buses, "too_large", "10,000"),
    ],
)
def test_a_faulty_grid_is_diagnosed_before_any_run(tmp_path, capsys, edit, kind, fact):
    data = case_data(KUNDUR)
    edit(data)
    with refused(kind, file="grid.json", naming=fact):
        run_refused(capsys, "validate", write_case(tmp_path, data))


def test_a_load_model_that_makes_the_grid_unstable_gives_way_only_if_it_was_assumed(capsys):
    case = "andes:kundur/kundur_sexs.xlsx"
    study = load_study(case)
    assert study.settings.case.active_load == "case"
    assert "constant power" in study.notes[0]
    with refused("unstable", naming="0.22 Hz"):
        run_refused(capsys, "validate", case, "--set", "case.active_load=constant_power")
