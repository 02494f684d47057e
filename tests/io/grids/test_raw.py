"""Raw and MATPOWER files: their forms, their faults, and the power flow that they mean."""

import contextlib
import math
import re

import numpy as np
import pytest
from pypower import api as pypower

from cosim.core.errors import InputError
from cosim.io.files import CaseFile
from cosim.io.grids.matpower import read_matpower
from cosim.io.grids.raw.reader import read_raw
from cosim.io.grids.reading import read_case
from cosim.io.grids.records import MAX_LINES
from cosim.study.studyfile import stock_path
from tests.support.raw_files import FAULTS, RAW, raw_file, read, started, with_records

KUNDUR = stock_path("kundur/kundur.raw").read_text()
MATPOWER = (FAULTS / "grid.m").read_text()
SECOND = "2,'1',120,0,999,-999,1.02,0,250"


def voltages(raw):
    return read(raw).solution.voltages


def output_mva(raw):
    return {str(source): power for source, power in read(raw).solution.power_mva.items()}


def injections_mva(raw):
    reading = read(raw)
    return [(source.bus, reading.solution.power_mva[source]) for source in reading.network.converters]


def same_flow(raw, other=RAW, within=1e-9):
    ours = voltages(raw)
    theirs = voltages(other)
    return np.allclose([ours[bus] for bus in (1, 2, 3, 4)], [theirs[bus] for bus in (1, 2, 3, 4)], 0, within)


SPELLINGS = {
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "leading empty line": lambda text: "\n" + text,
    "empty and comment lines": lambda text: text.replace("\n 0 /", "\n\n/ Zürich\n@! I, NAME\n0/"),
    "blanks": lambda text: text.replace(",", "\t"),
    "double quotes": lambda text: text.replace("'", '"'),
    "curly quotes": lambda text: re.sub("'(.*?)'", "‘\\1’", text),
    "no-break spaces": lambda text: text.replace(", ", ",\xa0"),
    "bare section ends": lambda text: re.sub(" 0 /End.*", "0", text),
    "section ends without a slash": lambda text: text.replace(" 0 /End", "0, 0 End"),
    "no closing Q": lambda text: text.removesuffix("Q\n"),
    "Fortran exponents": lambda text: text.replace("E-", "D-"),
    "version in a comment": lambda text: text.replace(",  32, 0, 1, 60.00", " / PSS(R)E-32.1"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spelling_changes_nothing(spelling, encoding):
    changed = SPELLINGS[spelling](KUNDUR)
    assert changed != KUNDUR
    assert read_case(raw_file(changed, encoding), None).solution.voltages == voltages(KUNDUR)


def test_omitted_fields_take_their_defaults():
    short = """0,,33\n\n
1,,230,3\n2,,230,2\n3,,230\n4,,69\n0
3,,,,,200,30\n4,,,,,50,10\n0\n0
1,,130,,,,1.02\n2,,120,,,,1.02\n0
1,2,,0.002,0.03,0.02\n1,3,,0.002,0.02,0.02\n2,3,,0.002,0.025,0.02\n0
3,4\n,0.06\n1\n1\nQ"""
    assert same_flow(short)
    assert [(item.id, item.rating_mva, item.impedance_pu) for item in read(short).network.generators] == [
        ("1", 100, 1j)
    ] * 2


def test_version_34_may_lack_its_system_wide_data_and_version_30_its_number():
    assert len(read_raw(raw_file("0,100,34\n\n\n1,'A',230,3\n2,'B',230,1\n0\nQ")).buses) == 2
    old = read_raw(raw_file("0,100\n\n\n1,'A',230,3,5,-20,1,1,1.01,0,1\n0\nQ"))
    assert (old.buses[1].voltage_pu, old.shunts[0].admittance_mva) == (1.01, 5 - 20j)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",33,", ",29,", " is a version 29 raw file, and cosim reads versions 30 to 35"),
        (",33,0,1,60", "", ": the first line gives no PSS/E version"),
        ("0,100,33", "0,0,33", ", line 1: SBASE of this header record is '0'"),
        ("0,100,33", "1,100,33", ", line 1: IC is 1"),
        ("200,30", "200 MW,30", ", line 9: QL of this load record is 'MW'"),
        ("4,'1',1,1,1,50", "44,'1',1,1,1,50", ", line 10: bus 44 is not in the bus data"),
        ("2,'SOUTH'", "1,'SOUTH'", ", line 5: bus 1 is already in line 4"),
        ("230,3,", "230,5,", ", line 4: IDE of this bus record is '5'. Give one of 1, 2, 3, 4"),
        ("0.002,0.03,", "0.002,,", ", line 16: X of this branch record is missing"),
        ("'1',1,1,1,0,0,2", "'1',4,1,1,0,0,2", ", line 20: CW of this transformer record is '4'"),
        ("\n1,0\n", "\n", ", line 20: this transformer record lacks a transformer winding line"),
        ("\n1,0\n", "\n3,4,0,'B'\n", ", line 23: RATE1 of this transformer winding record is 'B'"),
        ("200,30", "20000,30", r": the power flow does not converge \(largest mismatch at bus"),
    ],
)
def test_a_fault_is_named(old, new, message):
    with pytest.raises(InputError, match=rf"grid\.raw{message}"):
        read(RAW.replace(old, new, 1))


@pytest.mark.parametrize("absurd", ["1e300", "-1e300", "1e-300"])
def test_an_absurd_number_anywhere_gives_a_power_flow_or_a_message(absurd):
    raw = with_records("two-terminal DC", *bridges(1, 50))
    solved = 0
    for field in list(re.finditer(r"\d+\.\d+|^1(?=,0)", raw, re.MULTILINE))[::2]:
        with contextlib.suppress(InputError):
            solved += np.isfinite(
                list(voltages(raw[: field.start()] + absurd + raw[field.end() :]).values())
            ).all()
    assert solved > 1


def test_a_file_cut_short_is_refused():
    for length in range(0, KUNDUR.index("0 /End of Switched"), 97):
        with pytest.raises(InputError, match=r"cut short|no PSS/E version"):
            read(KUNDUR[:length])


def test_oversize_files_stop_before_their_records_are_read():
    for text in (RAW + "\n" * MAX_LINES, "1 " * 10_000):
        with pytest.raises(InputError, match="past the limit of 200,000 lines"):
            read(text)
    with pytest.raises(InputError, match="10,004 buses, past the limit"):
        read(with_records("bus", *["x"] * 10_000))
    with pytest.raises(InputError, match="10,003 buses, past the limit"):
        read_matpower(
            CaseFile("grid.m", MATPOWER.replace("mpc.bus = [", "mpc.bus = [" + "\nx" * 10_000).encode())
        )


@pytest.mark.parametrize(
    ("status", "joined"), [(0, []), (1, [2, 3, 4]), (2, [2, 4]), (3, [2, 3]), (4, [3, 4])]
)
def test_each_status_of_three_windings(status, joined):
    raw = with_records(
        "transformer", f"2,3,4,'1',1,1,1,0,0,2,'T',{status}", "0,0.3,100,0,0.5,100,0,0.4,100", *["1"] * 3
    )
    legs_pu = {2: 0.1, 3: 0.2, 4: 0.3}
    star = with_records("bus", "9,'STAR',1,1") if joined else RAW
    assert same_flow(
        raw, with_records("branch", *(f"{bus},9,'1',0,{legs_pu[bus]}" for bus in joined), raw=star)
    )


def test_an_impedance_correction_table_is_interpolated():
    tapped = RAW.replace("1,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0", "1.05,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,7")
    assert same_flow(
        with_records("correction", "7,0.9,0.8,1,1,1.1,2,0,0", raw=tapped),
        tapped.replace("0,0.06,", "0,0.09,"),
    )
    assert "lacks impedance correction table 7" in read(tapped).notes()[0]


def test_isolated_and_dead_buses_are_left_out_with_their_load():
    raw = with_records("bus", "7,'OFF',230,4", "8,'DEAD',230,1", "9,'DEAD',230,1")
    raw = with_records("branch", "3,7,'1',0,0.1,0.5", "8,9,'1',0,0.1", raw=raw)
    raw = with_records("load", "7,'1',1,1,1,11", "9,'1',1,1,1,4", raw=raw)
    case = started(raw)
    assert same_flow(raw) and case.system.Bus.idx.v == [1, 2, 3, 4]
    assert "15.0 MW of load and 0.0 MW of generation: 7, 8, 9." in case.notes[0]


def test_two_energised_islands_are_a_limit_of_ours():
    raw = with_records("branch", "8,9,'1',0,0.1", raw=with_records("bus", "8,'A',230,3", "9,'B',230,1"))
    with pytest.raises(InputError, match="2 islands, one of them buses 8, 9, and cosim handles one"):
        started(with_records("generator", "8,'1',0", raw=raw))


def test_a_zero_impedance_branch_makes_one_node_also_for_voltage_control():
    raw = with_records("branch", "2,7,'1',0,0", raw=with_records("bus", "7,'TWIN',230,2"))
    raw = with_records(
        "generator", "7,'1',60,0,999,-999,1.02,0,250", raw=raw.replace("2,'1',120", "2,'1',60")
    )
    assert same_flow(raw, within=1e-5) and output_mva(raw)["7:1"] == pytest.approx(
        output_mva(RAW)["2:1"] / 2, abs=0.01
    )
    assert started(raw).system.Bus.v.v[4] == pytest.approx(1.02, abs=1e-5)


def test_a_generator_stops_at_its_reactive_limit_and_leaves_it_again():
    limited = RAW.replace(SECOND, "2,'1',120,0,5,-999,1.03,3,250")
    assert output_mva(limited)["2:1"] == pytest.approx(120 + 5j) and voltages(limited)[3][0] < 1.03
    # The file has it on a limit that this power flow does not need.
    assert same_flow(RAW.replace(SECOND, "2,'1',120,90,90,-999,1.02,0,250"))


def test_limits_that_the_files_solution_passes_are_ignored_with_a_note():
    raw = re.sub(r"600\.000,\s+-?\d+\.000,1\.00000", "1.0,-1.0,1.00000", KUNDUR)
    assert (
        raw != KUNDUR
        and same_flow(raw, KUNDUR)
        and "ignores the generators' reactive limits" in read(raw).notes()[0]
    )


def test_plants_share_a_remote_bus_by_their_percentages():
    raw = RAW.replace(SECOND + ",0,0.25,0,0,1,1,100", "2,'1',120,0,999,-999,1.03,3,250,0,0.25,0,0,1,1,75")
    raw = with_records(
        "generator", "4,'1',0,0,999,-999,1.03,3,100,0,0.25,0,0,1,1,25", raw=raw.replace("69,1,", "69,2,")
    )
    power = output_mva(raw)
    assert voltages(raw)[3][0] == pytest.approx(1.03) and power["2:1"].imag == pytest.approx(
        3 * power["4:1"].imag
    )
    assert "disagree on its set-point" in read(raw.replace("1.03,3,100", "1.05,3,100")).notes()[0]


def test_generators_that_do_not_control_their_voltage():
    idle = with_records("generator", "3,'1',40,10")
    assert same_flow(idle) and "do not run, as in PSS/E (1, 40.0 MW)" in read(idle).notes()[0]
    wind = RAW.replace("100,250,0,1,1", "100,250,0,1,1,,,,,,,3,-0.8")
    assert output_mva(wind)["2:1"] == pytest.approx(120 - 90j)


def test_another_plant_stands_in_for_a_swing_bus_without_one():
    raw = RAW.replace("0,0.25,0,0,1,1,100,300", "0,0.25,0,0,1,0,100,300")
    assert output_mva(raw)["2:1"].real > 250 and "at bus 2, takes the balance" in read(raw).notes()[0]


def test_each_part_of_a_load_follows_the_voltage():
    raw = RAW.replace("50,10,0,0,0,0", "10,1,15,4,25,-5")
    size = voltages(raw)[4][0]
    assert same_flow(
        raw, RAW.replace("50,10,", f"{10 + 15 * size + 25 * size**2},{1 + 4 * size + 5 * size**2},")
    )
    assert "(40.0 MW) keep that form" in started(raw).notes[0]
    with_rooftops = "0,100,34\n\n\n0\n1,'A',230,3\n0\n1,'1',1,1,1,50,10,0,0,0,0,1,1,0,20,4,1\nQ"
    assert read_raw(raw_file(with_rooftops)).loads[0].power_mva == 30 + 6j


def test_a_switched_shunt_stays_at_its_initial_value():
    raw = with_records("switched shunt", "4,1,0,1,1.05,1,0,100,' ',17,2,10", "3,1,0,0,1.05,1,0,100,' ',99")
    assert same_flow(raw, with_records("fixed shunt", "4,'1',1,0,17")) and "(1) stay" in read(raw).notes()[0]


def bridges(mode, demand):
    return f"'DC',{mode},10,{demand},200", "1,1,90,15,0,5,230,0.5", "4,1,90,18,0,5,69,1"


@pytest.mark.parametrize(("mode", "demand"), [(1, 50.625), (1, -50), (2, 250)])
def test_a_dc_line_gives_its_schedule_less_its_loss(mode, demand):
    # 250 A at 200 kV through 10 ohms.
    raw = with_records("two-terminal DC", *bridges(mode, demand))
    (_, sent), (_, received) = injections_mva(raw)
    assert (sent.real, received.real) == pytest.approx((-50.625, 50))
    # The textbook's cos φ = (cos γ + cos(γ + μ)) / 2, which is good to about a percent.
    overlap_kv = 3 / math.pi * 5 * 0.25
    power_factor = 200 / ((200 + overlap_kv) / math.cos(math.radians(18)))
    assert received.imag == pytest.approx(-50 * math.tan(math.acos(power_factor)), rel=0.01)
    case = started(raw)
    assert "Two-terminal DC lines become scheduled injections" in case.notes[0] and "50.6 MW" in case.notes[0]
    assert case.system.PQ.p0.v[2:] == pytest.approx([0.50625, -0.5])


def test_a_blocked_dc_line_or_one_to_an_isolated_bus_gives_nothing():
    assert injections_mva(with_records("two-terminal DC", *bridges(0, 50))) == []
    assert (
        injections_mva(with_records("two-terminal DC", *bridges(1, 50)).replace("69,1,1,1", "69,4,1,1", 1))
        == []
    )


def test_a_vsc_line_holds_a_voltage_and_pays_its_losses():
    raw = with_records("VSC DC", "'V',1,0", "1,1,2,100,0.8,500", "4,2,1,40,1.01,300,0,0,0,0,1,99,-99")
    (_, received), (_, sent) = injections_mva(raw)
    assert voltages(raw)[4][0] == pytest.approx(1.01) and received.real == 40
    assert sent == pytest.approx(-40.8 * (1 + 0.75j))


def test_other_devices_become_injections_or_are_named():
    statcom = with_records("FACTS", "'S',4,0,1,0,0,1.03,8")
    assert injections_mva(statcom) == [(4, pytest.approx(8j))]
    series = injections_mva(with_records("FACTS", "'U',3,4,1,30,5,1,0"))
    assert series == [(3, pytest.approx(-30)), (4, pytest.approx(30 + 5j))]
    ends = [f"{bus},1,90,15,0,0,230,1,1,1,1,0,{setting}" for bus, setting in ((1, 60), (3, 400), (4, -20))]
    meshed = with_records("multi-terminal DC", "'M',3,1,1,1,3", *ends, "1,1", "1,2", raw=RAW)
    assert [(bus, round(power.real)) for bus, power in injections_mva(meshed)] == [(1, -60), (4, 20), (3, 40)]
    motor = with_records("induction machine", "4,'1',1,1,2,1,1,1,1,1,10,0,2,8,1,1,1,1,1,0,0.1,2,0,0.1")
    assert injections_mva(motor) == [(4, pytest.approx(-8 - (5 + 1.28) * 1j))]
    user_model = with_records("GNE", "'G','MODEL',1,3,2,0,0", "1,1,3", "0, 0", raw=motor)
    assert "GNE devices, and leaves out the 1" in read(user_model).notes()[1]


@pytest.mark.parametrize("name", ["case14", "case118", "case300"])
def test_a_matpower_case_has_pypowers_solution(name):
    case = getattr(pypower, name)()
    tables = "".join(
        f"mpc.{table} = [\n"
        + "".join("\t".join(map(repr, row.tolist())) + ";\n" for row in case[table])
        + "];\n"
        for table in ("bus", "gen", "branch")
    )
    solved, converged = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    ours = read_case(CaseFile("grid.m", f"mpc.baseMVA = 100;\n{tables}".encode()), None).solution.voltages
    assert converged and np.allclose(list(ours.values()), solved["bus"][:, 7:9], 0, 1e-6)


def matpower(text):
    return read_case(CaseFile("grid.m", text.encode()), None)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("mpc", "s").replace(";\n", "; % it's a comment; [\n"),
        lambda text: re.sub(r"(?<=\d) (?=[-\d])", ", ", text).replace("999", "Inf"),
        lambda text: text.replace("[\n", "[").replace(";\n];", "];").replace("0.03 ", "0.03 ... more\n"),
        lambda text: (
            text + "%{\nmpc.baseMVA = 1;\n%}\nmpc.bus_name = {\n'A; 5%';\n};\nmpc.gencost = [2 0 0];\nend\n"
        ),
    ],
)
def test_matpower_spelling_changes_nothing(change):
    assert matpower(change(MATPOWER)).solution.voltages == matpower(MATPOWER).solution.voltages
    assert matpower(change(MATPOWER)).notes() == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATPOWER + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;", ", line 18 is MATLAB code"),
        (MATPOWER.replace("0.025", "0,025"), ", line 16: this row of mpc.branch has 14 values"),
        (MATPOWER.replace("= 100", "= 50/3"), ", line 3: baseMVA of this baseMVA record is '50/3'"),
        (MATPOWER[:-4], ", line 13: this table has no closing bracket"),
        (MATPOWER.replace("mpc.gen", "mpc.gens"), " gives no mpc.gen"),
    ],
)
def test_a_matpower_fault_is_named(text, message):
    with pytest.raises(InputError, match=rf"grid\.m{message}"):
        matpower(text)


def test_matpowers_dc_lines_are_used_and_its_other_fields_named():
    reading = matpower(
        MATPOWER + "mpc.dcline = [1 3 1 50 0 0 0 1.02 1 0 99 0 0 0 0 1 0.02];\nmpc.storage = [1];"
    )
    assert [source.power_mva for source in reading.network.converters] == [-50, 48]
    assert "does not use these fields of the MATPOWER case: storage" in reading.notes()[1]
