"""Small raw and dyr files for tests: edits of a four-bus grid, and random grids in any of PSS/E's forms."""

import math
from typing import NamedTuple

import numpy as np

from cosim.io.files import CaseFile
from cosim.io.grids.reading import read_case
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
from cosim.study.settings import CaseSettings
from tests.support.paths import FAULTS

RAW = (FAULTS / "base.raw").read_text()
DYR = (FAULTS / "base.dyr").read_text()
MACHINE = "GENROU 7 0.04 0.6 0.06 4.5 2 1.7 1.6 0.3 0.5 0.25 0.15 0 0"
EXCITER = "SEXS 0.2 10 50 0.1 -4 5"
ENCODINGS = ("utf-8-sig", "utf-16", "cp1252")
_SECTIONS = (
    "bus",
    "load",
    "fixed shunt",
    "generator",
    "branch",
    "transformer",
    "area",
    "two-terminal DC",
    "VSC DC",
    "correction",
    "multi-terminal DC",
    "multi-section",
    "zone",
    "transfer",
    "owner",
    "FACTS",
    "switched shunt",
    "GNE",
    "induction machine",
)


def raw_file(text, encoding="utf-8"):
    return CaseFile("grid.raw", text.encode(encoding))


def dyr_file(text, encoding="utf-8"):
    return CaseFile("grid.dyr", text.encode(encoding))


def fault_text(name):
    """Return the text of a file in tests/faults."""
    return (FAULTS / name).read_text()


def with_records(section, *lines, raw=RAW):
    """Return a version 33 file with more lines at the end of one section."""
    parts = raw.split("0 /\n")
    parts[_SECTIONS.index(section)] += "".join(f"{line}\n" for line in lines)
    return "0 /\n".join(parts)


def with_dc_line(mode, setpoint, raw=RAW):
    """Return the four-bus grid with a DC line of 200 kV and 10 ohms from bus 1 to bus 4."""
    head = f"'DC',{mode},10,{setpoint},200"
    return with_records("two-terminal DC", head, "1,1,90,15,0,5,230,0.5", "4,1,90,18,0,5,69,1", raw=raw)


def records(generator, *models):
    """Return dyr records for the generator 'BUS ID', from models written as 'MODEL values'."""
    bus, machine_id = generator.split()
    lines = []
    for model in models:
        name, values = model.split(maxsplit=1)
        lines.append(f"{bus} '{name}' {machine_id} {values} /\n")
    return "".join(lines)


def second_unit(*models):
    """Return the four-bus grid's dyr file, with these models on the 250 MVA generator at bus 2."""
    return DYR[: DYR.index("2 'GENROU'")] + records("2 1", *models)


def plant_at_bus_2(*units):
    """Return raw and dyr text with several 250 MVA generators at bus 2, each given by its list of models.

    Their IDs are 1, 2 and so on. Each gives 120 MW, and a load at their bus takes what they add.
    """
    raw = with_records("load", f"2,'1',1,1,1,{120 * (len(units) - 1)}")
    for machine_id in range(2, len(units) + 1):
        raw = with_records("generator", f"2,'{machine_id}',120,0,999,-999,1.02,0,250,0,0.25", raw=raw)
    dyr = second_unit()
    for machine_id, models in enumerate(units, 1):
        dyr += records(f"2 {machine_id}", *models)
    return raw, dyr


def ieeest(mode=1, remote_bus=0):
    """Return a stabiliser, with the code of its input and the bus where it measures that."""
    return f"IEEEST {mode} {remote_bus} 0 0 0 0 0 0 0.2 0.05 0.2 0.05 5 5 5 0.1 -0.1 0 0"


def cross_compound(second_id):
    """Return a governor that gives 60% of its power to its own machine, and 40% to another at bus 2."""
    return f"IEEEG1 2 '{second_id}' 20 0 0 0.2 0.1 -0.1 1 0 0.3 0.6 0 8 0 0.4 0 0 0 0 0 0"


def ggov1(rselect):
    """Return a governor of 200 MW with a droop of 4%, on the signal that Rselect names."""
    return (
        f"GGOV1 {rselect} 1 0.04 1 0.05 -0.05 10 2 0 1 1 0.15 0.3 1.5 0.2 0.4 0 0 3 1 0.2 1.1 0 "
        "0.1 -0.1 0 0.01 10 0.1 200 0 4 5 99 -99"
    )


def read(raw=RAW, dyr=None):
    """Return the case as cosim reads and solves it, without ANDES."""
    return read_case(raw_file(raw), dyr_file(dyr) if dyr else None)


def started(raw=RAW, dyr=DYR):
    """Return the case in ANDES, with its dynamics initialised."""
    case = load_case(raw_file(raw), dyr_file(dyr), CaseSettings(file="grid.raw"))
    initialise(case)
    return case


def saved(folder, raw=RAW, dyr=DYR):
    """Write the two files, and return the arguments that name them to a command."""
    (folder / "grid.raw").write_text(raw)
    (folder / "grid.dyr").write_text(dyr)
    return folder / "grid.raw", "--dyr", folder / "grid.dyr"


class _Line(NamedTuple):
    start: int
    end: int
    impedance_pu: complex
    charging_pu: float
    start_shunt_pu: complex
    end_shunt_pu: complex

    def reversed(self):
        return _Line(
            self.end, self.start, self.impedance_pu, self.charging_pu, self.end_shunt_pu, self.start_shunt_pu
        )

    def entering_pu(self, phasor):
        """Return the power that enters the line at its start."""
        near = phasor[self.start]
        series_current = (near - phasor[self.end]) / self.impedance_pu
        shunt_current = (self.start_shunt_pu + 0.5j * self.charging_pu) * near
        return near * (series_current + shunt_current).conjugate()


class _Transformer(NamedTuple):
    buses: tuple[int, ...]
    ratios: np.ndarray
    shift_deg: float
    impedances_pu: list[complex]
    magnetising_pu: complex

    def entering_pu(self, phasor):
        """Return the power that enters the transformer at each of its buses."""
        inner = np.array([phasor[bus] for bus in self.buses]) / self.ratios
        inner[0] /= np.exp(1j * math.radians(self.shift_deg))
        if len(self.buses) == 3:
            z12, z23, z31 = self.impedances_pu
            legs = np.array([z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12]) / 2
        else:
            legs = np.full(2, self.impedances_pu[0] / 2)
        star = (inner / legs).sum() / (1 / legs).sum()
        power_pu = inner * ((inner - star) / legs).conjugate()
        power_pu[0] += abs(phasor[self.buses[0]]) ** 2 * self.magnetising_pu.conjugate()
        return power_pu


class RandomGrid:
    """Six buses, in physical terms and on 100 MVA, with a transformer of each kind and a remote set-point."""

    BASE_KV = (230, 230, 230, 69, 13.8, 20)

    def __init__(self, seed):
        draw = np.random.default_rng(seed).uniform

        def line(start, end):
            impedance_pu = complex(draw(0.001, 0.005), draw(0.02, 0.05))
            return _Line(start, end, impedance_pu, draw(0, 0.05), 1j * draw(-0.1, 0), 1j * draw(0, 0.1))

        def transformer(buses, pair_count):
            return _Transformer(
                buses=buses,
                ratios=draw(0.96, 1.04, len(buses)),
                shift_deg=draw(-5, 5),
                impedances_pu=[complex(draw(0.001, 0.003), draw(0.06, 0.09)) for _ in range(pair_count)],
                magnetising_pu=complex(draw(0.0005, 0.002), draw(-0.01, -0.003)),
            )

        self.loads_mva = {bus: complex(draw(20, 90), draw(0, 20)) for bus in (2, 3, 4, 5)}
        self.shunt_mva = complex(draw(0, 2), draw(-10, 20))
        self.setpoints_pu = (draw(1, 1.04), draw(1, 1.03))
        self.power_mw = draw(60, 120)
        self.lines = [line(1, 2), line(1, 3), line(2, 3)]
        self.transformers = [transformer((6, 2), pair_count=1), transformer((3, 4, 5), pair_count=3)]

    def files(self, seed):
        """Return raw and dyr text with a drawn version, base, units, machine IDs and order of records."""
        writer = _RandomWriter(self, seed)
        return writer.raw(), writer.dyr()

    def mismatch_mva(self, voltages):
        """Return what each bus lacks at these voltages, from the circuit itself."""
        phasor = {bus: size * np.exp(1j * math.radians(angle)) for bus, (size, angle) in voltages.items()}
        drawn_pu = dict.fromkeys(range(1, 7), 0j)
        for bus, power_mva in self.loads_mva.items():
            drawn_pu[bus] += power_mva / 100
        drawn_pu[3] += abs(phasor[3]) ** 2 * self.shunt_mva.conjugate() / 100
        drawn_pu[6] -= self.power_mw / 100
        for line in self.lines:
            drawn_pu[line.start] += line.entering_pu(phasor)
            drawn_pu[line.end] += line.reversed().entering_pu(phasor)
        for transformer in self.transformers:
            for bus, power_pu in zip(transformer.buses, transformer.entering_pu(phasor), strict=True):
                drawn_pu[bus] += power_pu
        return {bus: 100 * power_pu for bus, power_pu in drawn_pu.items()}


def _row(*fields):
    return ", ".join(f"{field:.12g}" if isinstance(field, float) else str(field) for field in fields)


def _parts(value):
    return float(value.real), float(value.imag)


class _RandomWriter:
    """Writes a `RandomGrid` in one of the many forms that PSS/E allows."""

    def __init__(self, grid, seed):
        self.grid = grid
        self.rng = np.random.default_rng(seed)
        self.version = 30 + seed % 6
        self.base_mva = float(self.rng.choice([10, 100, 250, 1000]))
        self.to_base = self.base_mva / 100
        self.ids = self.rng.choice(["1", "G2", "7", "A"], 2)

    def raw(self):
        grid = self.grid
        sections = [
            [self.bus(number) for number in range(1, 7)],
            [_row(bus, 1, 1, "", "", *_parts(power_mva)) for bus, power_mva in grid.loads_mva.items()],
        ]
        if self.version > 30:
            sections.append([_row(3, 1, 1, *_parts(grid.shunt_mva))])
        swing = self.generator(1, self.ids[0], 0, grid.setpoints_pu[0], remote_bus=0)
        remote = self.generator(6, self.ids[1], grid.power_mw, grid.setpoints_pu[1], remote_bus=2)
        sections.append([swing, remote])
        sections.append([self.line(line) for line in grid.lines])
        if self.version >= 34:
            sections.append([])  # The switching devices.
        sections.append([self.transformer(transformer) for transformer in grid.transformers])

        lines = [f"0, {self.base_mva}, {self.version}, 0, 1, 60", "title", ""]
        if self.version >= 34:
            lines.append("0 / system-wide")
        for section in sections:
            lines += [*self.rng.permutation(section), "0 /"]
        return "\n".join([*lines, "Q", ""])

    def dyr(self):
        hydro = "HYGOV 0.05 0.4 5 0.05 0.3 0.1 1 0 1 1.2 0.5 0.08"
        steam = "IEESGO 0.1 0 0.2 0.3 5 0.4 20 0.7 0.4 1 0"
        text = records(f"1 {self.ids[0]}", MACHINE, EXCITER, hydro)
        text += records(f"6 {self.ids[1]}", MACHINE, EXCITER, steam)
        return "".join(self.rng.permutation(text.splitlines(keepends=True)))

    def bus(self, number):
        bus_type = {1: 3, 6: 2}.get(number, 1)
        fields = [number, f"'B{number}'", self.grid.BASE_KV[number - 1], bus_type]
        if self.version == 30:
            fields += _parts(self.grid.shunt_mva if number == 3 else 0j)
        return _row(*fields)

    def generator(self, bus, machine_id, power_mw, setpoint_pu, remote_bus):
        node = [0] if self.version == 35 else []
        return _row(
            bus, f"'{machine_id}'", power_mw, "", "", "", setpoint_pu, remote_bus, *node, 300, 0, 0.25
        )

    def line(self, line):
        if self.rng.integers(2):
            line = line.reversed()
        name_and_ratings = ["' '", *[0] * 12] if self.version >= 34 else [0, 0, 0]
        return _row(
            line.start,
            -line.end,
            1,
            *_parts(line.impedance_pu * self.to_base),
            line.charging_pu / self.to_base,
            *name_and_ratings,
            *_parts(line.start_shunt_pu / self.to_base),
            *_parts(line.end_shunt_pu / self.to_base),
        )

    def transformer(self, transformer):
        cw = self.rng.integers(1, 4)
        cz = self.rng.integers(1, 4)
        cm = self.rng.integers(1, 3)
        nominal_pu = self.rng.choice([1.0, 0.95, 1.1], len(transformer.buses))
        rating_mva = float(self.rng.choice([50, 400]))

        no_load = _parts(transformer.magnetising_pu / self.to_base)
        if cm == 2:
            at_nominal_mva = 100 * transformer.magnetising_pu * nominal_pu[0] ** 2
            no_load = 1e6 * at_nominal_mva.real, abs(at_nominal_mva) / rating_mva
        three_buses = (*transformer.buses, 0)[:3]
        lines = [_row(*three_buses, "'1'", cw, cz, cm, *no_load)]

        leakage = []
        for impedance_pu in transformer.impedances_pu:
            on_rating_pu = impedance_pu * rating_mva / 100
            by_cz = {
                1: _parts(impedance_pu * self.to_base),
                2: _parts(on_rating_pu),
                3: (1e6 * rating_mva * on_rating_pu.real, abs(on_rating_pu)),
            }
            leakage += [*by_cz[cz], rating_mva]
        lines.append(_row(*leakage))

        for winding, bus in enumerate(transformer.buses):
            base_kv = self.grid.BASE_KV[bus - 1]
            ratio = transformer.ratios[winding]
            by_cw = {1: ratio, 2: ratio * base_kv, 3: ratio / nominal_pu[winding]}
            shift = [transformer.shift_deg] if winding == 0 else []
            lines.append(_row(by_cw[cw], nominal_pu[winding] * base_kv, *shift))
        return "\n".join(lines)
