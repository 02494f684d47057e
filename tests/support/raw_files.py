"""Small raw and dyr files for tests: edits of a four-bus grid, and random grids in any of PSS/E's forms."""

import math

import numpy as np

from cosim.io.files import CaseFile
from cosim.io.grids.reading import read_case
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
from cosim.study.settings import CaseSettings
from tests.support.paths import FAULTS

RAW, DYR = ((FAULTS / name).read_text() for name in ("base.raw", "base.dyr"))
MACHINE = "GENROU 7 0.04 0.6 0.06 4.5 2 1.7 1.6 0.3 0.5 0.25 0.15 0 0"
SECTIONS = (
    *(
        "bus",
        "load",
        "fixed shunt",
        "generator",
        "branch",
        "transformer",
        "area",
        "two-terminal DC",
        "VSC DC",
    ),
    *(
        "correction",
        "multi-terminal DC",
        "multi-section",
        "zone",
        "transfer",
        "owner",
        "FACTS",
        "switched shunt",
    ),
    *("GNE", "induction machine"),
)


def raw_file(text, encoding="utf-8"):
    return CaseFile("grid.raw", text.encode(encoding))


def dyr_file(text, encoding="utf-8"):
    return CaseFile("grid.dyr", text.encode(encoding))


def with_records(section, *lines, raw=RAW):
    """A version 33 file with more lines at the end of one section."""
    parts = raw.split("0 /\n")
    parts[SECTIONS.index(section)] += "".join(f"{line}\n" for line in lines)
    return "0 /\n".join(parts)


def records(generator, *models):
    """Dyr records for 'BUS ID', from 'MODEL values'."""
    bus, machine_id = generator.split()
    return "".join(
        f"{bus} '{model.split()[0]}' {machine_id} {model.split(maxsplit=1)[1]} /\n" for model in models
    )


def second_unit(*models):
    """The four-bus grid's dyr file, with these models on the 250 MVA generator at bus 2."""
    return DYR[: DYR.index("2 'GENROU'")] + records("2 1", *models)


def read(raw=RAW, dyr=None):
    return read_case(raw_file(raw), dyr and dyr_file(dyr))


def started(raw=RAW, dyr=DYR):
    case = load_case(raw_file(raw), dyr_file(dyr), CaseSettings(file="grid.raw"))
    initialise(case)
    return case


def saved(folder, raw=RAW, dyr=DYR):
    """The words that name the two files to a command."""
    for name, text in (("grid.raw", raw), ("grid.dyr", dyr)):
        (folder / name).write_text(text)
    return folder / "grid.raw", "--dyr", folder / "grid.dyr"


class RandomGrid:
    """Six buses, in physical terms and on 100 MVA, with a transformer of each kind and a remote set-point."""

    BASE_KV = (230, 230, 230, 69, 13.8, 20)

    def __init__(self, seed):
        draw = np.random.default_rng(seed).uniform
        self.loads_mva = {bus: complex(draw(20, 90), draw(0, 20)) for bus in (2, 3, 4, 5)}
        self.shunt_mva = complex(draw(0, 2), draw(-10, 20))
        self.setpoints_pu = (draw(1, 1.04), draw(1, 1.03))
        self.power_mw = draw(60, 120)
        self.lines = [
            (
                *ends,
                complex(draw(0.001, 0.005), draw(0.02, 0.05)),
                draw(0, 0.05),
                1j * draw(-0.1, 0),
                1j * draw(0, 0.1),
            )
            for ends in ((1, 2), (1, 3), (2, 3))
        ]
        self.transformers = [
            {
                "buses": buses,
                "ratios": draw(0.96, 1.04, len(buses)),
                "shift_deg": draw(-5, 5),
                "impedances": [
                    complex(draw(0.001, 0.003), draw(0.06, 0.09)) for _ in range(2 * len(buses) - 3)
                ],
                "magnetising": complex(draw(0.0005, 0.002), draw(-0.01, -0.003)),
            }
            for buses in ((6, 2), (3, 4, 5))
        ]

    def files(self, seed):
        """Raw and dyr text with a drawn version, base, codes, machine IDs, bases of machines and order."""
        rng = np.random.default_rng(seed)
        version = 30 + seed % 6
        base_mva = float(rng.choice([10, 100, 250, 1000]))
        to_base = base_mva / 100
        ids = rng.choice(["1", "G2", "7", "A"], 2)
        spare_rates = [0] * 9 * (version >= 34)

        def row(*fields):
            return ", ".join(f"{field:.12g}" if isinstance(field, float) else str(field) for field in fields)

        def parts(value):
            return float(value.real), float(value.imag)

        def bus(number):
            shunt = parts(self.shunt_mva * (number == 3)) if version == 30 else ()
            return row(number, f"'B{number}'", self.BASE_KV[number - 1], {1: 3, 6: 2}.get(number, 1), *shunt)

        def generator(number, machine_id, power_mw, setpoint_pu, remote):
            node = [0] * (version == 35)
            return row(
                number, f"'{machine_id}'", power_mw, "", "", "", setpoint_pu, remote, *node, 300, 0, 0.25
            )

        def line(start, end, impedance, charging, *shunts):
            if rng.integers(2):
                start, end, shunts = end, start, shunts[::-1]
            name = ["' '"] * (version >= 34)
            ends = [part for shunt in shunts for part in parts(shunt / to_base)]
            return row(
                start,
                -end,
                1,
                *parts(impedance * to_base),
                charging / to_base,
                *name,
                0,
                0,
                0,
                *spare_rates,
                *ends,
            )

        def transformer(buses, ratios, shift_deg, impedances, magnetising):
            cw = rng.integers(1, 4)
            cz = rng.integers(1, 4)
            cm = rng.integers(1, 3)
            nominal_pu = rng.choice([1.0, 0.95, 1.1], len(buses))
            rating_mva = float(rng.choice([50, 400]))
            no_load = parts(magnetising / to_base)
            if cm == 2:
                at_nominal_mva = 100 * magnetising * nominal_pu[0] ** 2
                no_load = 1e6 * at_nominal_mva.real, abs(at_nominal_mva) / rating_mva
            leakage = []
            for impedance in impedances:
                own = impedance * rating_mva / 100
                forms = {
                    1: parts(impedance * to_base),
                    2: parts(own),
                    3: (1e6 * rating_mva * own.real, abs(own)),
                }
                leakage += [*forms[cz], rating_mva]
            lines = [row(*buses, *[0] * (3 - len(buses)), "'1'", cw, cz, cm, *no_load), row(*leakage)]
            for place, (number, ratio, nominal) in enumerate(zip(buses, ratios, nominal_pu, strict=True)):
                base_kv = self.BASE_KV[number - 1]
                voltage = {1: ratio, 2: ratio * base_kv, 3: ratio / nominal}[cw]
                lines.append(row(voltage, nominal * base_kv, *[shift_deg] * (place == 0)))
            return "\n".join(lines)

        sections = [
            [bus(number) for number in range(1, 7)],
            [row(number, 1, 1, "", "", *parts(power)) for number, power in self.loads_mva.items()],
            *[[row(3, 1, 1, *parts(self.shunt_mva))]] * (version > 30),
            [
                generator(1, ids[0], 0, self.setpoints_pu[0], 0),
                generator(6, ids[1], self.power_mw, self.setpoints_pu[1], 2),
            ],
            [line(*values) for values in self.lines],
            *[[]] * (version >= 34),
            [transformer(**values) for values in self.transformers],
        ]
        body = "".join(
            "".join(f"{entry}\n" for entry in rng.permutation(section)) + "0 /\n" for section in sections
        )
        raw = (
            f"0, {base_mva}, {version}, 0, 1, 60\ntitle\n\n"
            + "0 / system-wide\n" * (version >= 34)
            + body
            + "Q\n"
        )
        models = (MACHINE, "SEXS 0.2 10 50 0.1 -4 5", "HYGOV 0.05 0.4 5 0.05 0.3 0.1 1 0 1 1.2 0.5 0.08")
        dyr = records(f"1 {ids[0]}", *models) + records(
            f"6 {ids[1]}", *models[:2], "IEESGO 0.1 0 0.2 0.3 5 0.4 20 0.7 0.4 1 0"
        )
        return raw, "".join(rng.permutation(dyr.splitlines(keepends=True)))

    def mismatch_mva(self, voltages):
        """What each bus lacks at these voltages, from the circuit itself."""
        phasor = {bus: size * np.exp(1j * math.radians(angle)) for bus, (size, angle) in voltages.items()}
        drawn = dict.fromkeys(range(1, 7), 0j)
        for bus, power_mva in self.loads_mva.items():
            drawn[bus] += power_mva / 100
        drawn[3] += abs(phasor[3]) ** 2 * self.shunt_mva.conjugate() / 100
        drawn[6] -= self.power_mw / 100
        for start, end, impedance, charging, *shunts in self.lines:
            for near, far, shunt in ((start, end, shunts[0]), (end, start, shunts[1])):
                current = (phasor[near] - phasor[far]) / impedance + (shunt + 0.5j * charging) * phasor[near]
                drawn[near] += phasor[near] * current.conjugate()
        for values in self.transformers:
            buses = values["buses"]
            between = values["impedances"]
            inner = np.array([phasor[bus] for bus in buses]) / values["ratios"]
            inner[0] /= np.exp(1j * math.radians(values["shift_deg"]))
            z12, z23, z31 = between if len(buses) == 3 else (between[0], 0, 0)
            legs = np.array([z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12][: len(buses)]) / 2
            middle = (inner / legs).sum() / (1 / legs).sum()
            for bus, power in zip(buses, inner * ((inner - middle) / legs).conjugate(), strict=True):
                drawn[bus] += power
            drawn[buses[0]] += abs(phasor[buses[0]]) ** 2 * values["magnetising"].conjugate()
        return {bus: 100 * power for bus, power in drawn.items()}
