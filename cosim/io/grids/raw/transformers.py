"""Transformers of a raw file, in any of PSS/E's units, as branches.

PSS/E puts an ideal transformer at each winding, the leakage impedance between them, and the magnetising
admittance at the first bus.
"""

import math
from dataclasses import dataclass

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.io.grids.network import Branch, Bus, BusType, Network
from cosim.io.grids.raw.sections import RawFile, SectionLines
from cosim.io.grids.records import Record, identifier, to_number

_PAIRS = ("1-2", "2-3", "3-1")
_WINDINGS_IN_SERVICE = {0: (), 1: (0, 1, 2), 2: (0, 2), 3: (0, 1), 4: (1, 2)}
_Table = tuple[list[float], list[complex]]


@dataclass(frozen=True)
class _Winding:
    bus: int
    ratio: float
    """In p.u. of the bus's base voltage, as is the next."""
    nominal_pu: float
    shift_deg: float
    correction: complex
    """The factor on the impedance at this tap position."""
    ratings_mva: tuple[float, ...]


def ratings_mva(record: Record) -> tuple[float, ...]:
    return tuple(record.number(f"RATE{number}") for number in (1, 2, 3))


def add_transformers(network: Network, raw: RawFile) -> None:
    tables = dict(_table(lines, raw.version) for lines in raw.sections["impedance correction"])
    last_bus = max(network.buses, default=0)
    stars = 0
    regulating = 0
    for head, impedances, *lines in raw.sections["transformer"]:
        windings = [
            _winding(network, head, end, line, tables) for end, line in zip("IJK", lines, strict=False)
        ]
        regulating += head.number("STAT", 1) != 0 and any(line.number("COD") > 0 for line in lines)
        if len(windings) == 2:
            _add_two_windings(network, head, impedances, windings)
            continue
        # ANDES's numbers for star points, so that a study also fits a system that ANDES has read.
        stars = stars + 1
        star = windings[2].bus + 1
        if star in network.buses:
            star = last_bus + stars if last_bus + stars not in network.buses else max(network.buses) + 1
        _add_three_windings(network, head, impedances, windings, star)
    named = {line.whole("TAB") for _, _, *lines in raw.sections["transformer"] for line in lines}
    if missing := sorted(named - tables.keys() - {0}):
        network.notes.append(
            f"The file lacks impedance correction table {listing(missing)}, "
            "so those impedances stay as given."
        )
    if regulating:
        network.notes.append(f"Regulating transformers ({regulating}) keep the ratios that the file has.")


def _add_two_windings(network: Network, head: Record, impedances: Record, windings: list[_Winding]) -> None:
    first, second = windings
    impedance_pu = _leakage_pu(network, head, impedances, "1-2") * first.correction * second.ratio**2
    network.branches.append(
        Branch(
            first.bus,
            second.bus,
            identifier(head.text("CKT")),
            head.in_service(),
            impedance_pu or network.switch_impedance_pu,
            start_shunt_pu=_magnetising_pu(network, head, impedances, first),
            tap=first.ratio / second.ratio,
            shift_deg=first.shift_deg,
            ratings_mva=first.ratings_mva,
            transformer=True,
        )
    )


def _add_three_windings(
    network: Network, head: Record, impedances: Record, windings: list[_Winding], star: int
) -> None:
    in_service = _WINDINGS_IN_SERVICE[head.code("STAT", 1, list(_WINDINGS_IN_SERVICE))]
    network.buses[star] = Bus(
        star,
        "_".join(str(winding.bus) for winding in windings),
        1.0,
        BusType.LOAD if in_service else BusType.ISOLATED,
        impedances.number("VMSTAR", 1.0),
        impedances.number("ANSTAR"),
        network.buses[windings[0].bus].area,
        star_point=True,
    )
    corrections = np.array([winding.correction for winding in windings])
    between_pu = np.array([_leakage_pu(network, head, impedances, pair) for pair in _PAIRS])
    on_pairs = head.code("ZCOD", 0, (0, 1))
    between_pu *= corrections if on_pairs else 1
    legs_pu = (between_pu.sum() / 2 - np.roll(between_pu, -1)) * (1 if on_pairs else corrections)
    for place, (winding, leg_pu) in enumerate(zip(windings, legs_pu.tolist(), strict=True)):
        # A leg is a difference of impedances, and can be zero but for rounding.
        vanishes = abs(leg_pu) < abs(network.switch_impedance_pu) / 10
        network.branches.append(
            Branch(
                winding.bus,
                star,
                identifier(head.text("CKT")),
                place in in_service,
                network.switch_impedance_pu / 10 if vanishes else leg_pu,
                start_shunt_pu=0j if place else _magnetising_pu(network, head, impedances, winding),
                tap=winding.ratio,
                shift_deg=winding.shift_deg,
                ratings_mva=winding.ratings_mva,
                transformer=True,
            )
        )


def _winding(network: Network, head: Record, end: str, line: Record, tables: dict[int, _Table]) -> _Winding:
    bus = network.buses[head.bus(end, network.buses)]
    code = head.code("CW", 1, (1, 2, 3))
    voltage = line.number("WINDV")
    nominal_kv = line.number("NOMV")
    if voltage < 0:
        raise line.error("WINDV", "Give a ratio above zero")
    if bus.base_kv <= 0 and (code == 2 or (code == 3 and nominal_kv)):
        raise InputError(
            f"{head.where}: this transformer's ratio is in kV, and bus {bus.number} has no BASKV. "
            "Give it one.",
            kind="missing",
            file=head.path,
            field="BASKV",
            line=head.line,
        )
    nominal_pu = nominal_kv / bus.base_kv if nominal_kv > 0 and bus.base_kv > 0 else 1.0
    if code == 2:
        ratio = voltage / bus.base_kv or 1.0
    else:
        ratio = (voltage or 1.0) * (nominal_pu if code == 3 else 1.0)
    shift_deg = line.number("ANG")
    correction = 1 + 0j
    if table := tables.get(line.whole("TAB")):
        # A phase shifter's table goes by its angle.
        correction = complex(np.interp(shift_deg if abs(line.number("COD")) in (3, 5) else ratio, *table))
    return _Winding(bus.number, ratio, nominal_pu, shift_deg, correction, ratings_mva(line))


def _winding_base_mva(network: Network, impedances: Record, pair: str) -> float:
    return impedances.positive(f"SBASE{pair}", network.base_mva)


def _leakage_pu(network: Network, head: Record, impedances: Record, pair: str) -> complex:
    code = head.code("CZ", 1, (1, 2, 3))
    resistance = impedances.number(f"R{pair}")
    reactance = impedances.number(f"X{pair}", None)
    if code == 1:
        return complex(resistance, reactance)
    base_mva = _winding_base_mva(network, impedances, pair)
    if code == 3:  # The load loss in W, and the impedance's magnitude.
        resistance /= 1e6 * base_mva
        if resistance > abs(reactance):
            raise impedances.error(f"X{pair}", "With CZ = 3, give at least the load loss in p.u.")
        reactance = math.copysign(math.sqrt(reactance**2 - resistance**2), reactance)
    return complex(resistance, reactance) * network.base_mva / base_mva


def _magnetising_pu(network: Network, head: Record, impedances: Record, first: _Winding) -> complex:
    given = head.pair("MAG1", "MAG2")
    if head.code("CM", 1, (1, 2)) == 1 or not given:
        return given
    # The no-load loss in W and the exciting current, both at the winding's nominal voltage.
    loss_mw = given.real / 1e6
    size_mva = given.imag * _winding_base_mva(network, impedances, "1-2")
    reactive_mvar = math.sqrt(max(size_mva**2 - loss_mw**2, 0.0))
    return complex(loss_mw, -reactive_mvar) / network.base_mva / first.nominal_pu**2


def _table(lines: SectionLines, version: int) -> tuple[int, _Table]:
    numbers = [to_number(field or "0") for line in lines for field in line.fields]
    values = [number for number in numbers if number is not None]
    width = 3 if version >= 34 else 2
    points = [values[start : start + width] for start in range(1, len(values) - width + 1, width)]
    points = sorted(point for point in points if any(point[1:]))
    if len(values) < len(numbers) or not points:
        raise InputError(
            f"{lines[0].where}: this impedance correction table is not whole. Give its points.",
            kind="invalid",
            file=lines[0].path,
            line=lines[0].line,
        )
    return int(values[0]), ([point[0] for point in points], [complex(*point[1:]) for point in points])
