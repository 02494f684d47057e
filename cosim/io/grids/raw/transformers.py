"""Transformers of a raw file, in any of PSS/E's units, as branches.

PSS/E puts an ideal transformer at each winding, the leakage impedance between them, and the magnetising
admittance at the first bus.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cosim.core.errors import listing
from cosim.io.grids.network import Branch, Bus, BusType, Network
from cosim.io.grids.raw.sections import Entry, RawFile
from cosim.io.grids.records import Record, identifier, to_number

_PAIRS = ("1-2", "2-3", "3-1")
# For each STAT of a three-winding transformer, the indices of the windings that are in service.
_WINDINGS_IN_SERVICE = {0: (), 1: (0, 1, 2), 2: (0, 2), 3: (0, 1), 4: (1, 2)}
# The values of COD at which a winding controls a flow by its phase shift.
_PHASE_SHIFTER_MODES = (3, 5)
_WATTS_PER_MW = 1e6


class _RatioUnit(IntEnum):
    """The field CW."""

    PU_OF_BUS = 1
    KV = 2
    PU_OF_WINDING = 3


class _ImpedanceUnit(IntEnum):
    """The field CZ."""

    PU_ON_SYSTEM_BASE = 1
    PU_ON_WINDING_BASE = 2
    LOSS_AND_MAGNITUDE = 3


class _MagnetisingUnit(IntEnum):
    """The field CM."""

    PU_ON_SYSTEM_BASE = 1
    LOSS_AND_CURRENT = 2


class _CorrectionTable(NamedTuple):
    """The factor on a transformer's impedance at each of a rising list of ratios or phase shifts."""

    settings: list[float]
    factors: list[complex]


@dataclass(frozen=True)
class _Winding:
    """One winding of a transformer.

    Attributes:
        ratio: Its off-nominal ratio, in p.u. of the bus's base voltage.
        nominal_pu: Its nominal voltage, in the same unit.
        correction: The factor on the impedance at this tap position.
    """

    bus: int
    ratio: float
    nominal_pu: float
    shift_deg: float
    correction: complex
    ratings_mva: tuple[float, ...]


class _Transformer(NamedTuple):
    """A transformer's first line, its line of impedances, and its two or three windings."""

    head: Record
    impedances: Record
    windings: list[_Winding]


def ratings_mva(record: Record) -> tuple[float, ...]:
    """Return the first three ratings of a line or a winding."""
    return tuple(record.number(f"RATE{number}") for number in (1, 2, 3))


def add_transformers(network: Network, raw: RawFile) -> None:
    """Add a branch for each two-winding transformer, and a star point and three branches for the others."""
    tables = dict(
        _correction_table(entry, raw.version.number) for entry in raw.sections["impedance correction"]
    )
    last_file_bus = max(network.buses, default=0)
    star_count = 0
    regulating_count = 0
    tables_used = set()
    for head, impedances, *winding_lines in raw.sections["transformer"]:
        windings = [
            _winding(network, head, bus_field, line, tables)
            for bus_field, line in zip("IJK", winding_lines, strict=False)
        ]
        tables_used |= {line.whole("TAB") for line in winding_lines}
        if head.number("STAT", 1) != 0 and any(line.number("COD") > 0 for line in winding_lines):
            regulating_count += 1
        transformer = _Transformer(head, impedances, windings)
        if len(windings) == 2:
            _add_two_windings(network, transformer)
        else:
            star_count += 1
            star = _star_point_number(network, windings[2].bus, last_file_bus + star_count)
            _add_three_windings(network, transformer, star)

    missing_tables = sorted(tables_used - tables.keys() - {0})
    if missing_tables:
        network.notes.append(
            f"The file lacks impedance correction table {listing(missing_tables)}, "
            "so those impedances stay as given."
        )
    if regulating_count:
        network.notes.append(
            f"Regulating transformers ({regulating_count}) keep the ratios that the file has."
        )


def _star_point_number(network: Network, third_bus: int, second_choice: int) -> int:
    """Return the free number that ANDES would choose, so that a study also fits a system that it has read."""
    for number in (third_bus + 1, second_choice):
        if number not in network.buses:
            return number
    return max(network.buses) + 1


def _add_two_windings(network: Network, transformer: _Transformer) -> None:
    first, second = transformer.windings
    impedance_pu = _leakage_pu(network, transformer, "1-2") * first.correction * second.ratio**2
    network.branches.append(
        Branch(
            start=first.bus,
            end=second.bus,
            circuit=identifier(transformer.head.text("CKT")),
            online=transformer.head.in_service(),
            impedance_pu=impedance_pu or network.switch_impedance_pu,
            start_shunt_pu=_magnetising_pu(network, transformer),
            tap=first.ratio / second.ratio,
            shift_deg=first.shift_deg,
            ratings_mva=first.ratings_mva,
            transformer=True,
        )
    )


def _add_three_windings(network: Network, transformer: _Transformer, star: int) -> None:
    windings = transformer.windings
    in_service = _WINDINGS_IN_SERVICE[transformer.head.code("STAT", 1, list(_WINDINGS_IN_SERVICE))]
    network.buses[star] = Bus(
        number=star,
        name="_".join(str(winding.bus) for winding in windings),
        base_kv=1.0,
        type=BusType.LOAD if in_service else BusType.ISOLATED,
        voltage_pu=transformer.impedances.number("VMSTAR", 1.0),
        angle_deg=transformer.impedances.number("ANSTAR"),
        area=network.buses[windings[0].bus].area,
        star_point=True,
    )
    legs_pu = _legs_pu(network, transformer)
    for index, winding in enumerate(windings):
        network.branches.append(
            Branch(
                start=winding.bus,
                end=star,
                circuit=identifier(transformer.head.text("CKT")),
                online=index in in_service,
                impedance_pu=legs_pu[index],
                start_shunt_pu=_magnetising_pu(network, transformer) if index == 0 else 0j,
                tap=winding.ratio,
                shift_deg=winding.shift_deg,
                ratings_mva=winding.ratings_mva,
                transformer=True,
            )
        )


def _legs_pu(network: Network, transformer: _Transformer) -> list[complex]:
    """Return the impedance from each of three windings to the star point."""
    corrections = np.array([winding.correction for winding in transformer.windings])
    between_pu = np.array([_leakage_pu(network, transformer, pair) for pair in _PAIRS])
    corrects_pairs = transformer.head.code("ZCOD", 0, (0, 1)) == 1
    if corrects_pairs:
        between_pu *= corrections
    opposite_pair_pu = np.roll(between_pu, -1)
    legs_pu = between_pu.sum() / 2 - opposite_pair_pu
    if not corrects_pairs:
        legs_pu *= corrections
    # A leg is a difference of impedances, and can be zero but for rounding.
    min_leg_pu = network.switch_impedance_pu / 10
    return [min_leg_pu if abs(leg_pu) < abs(min_leg_pu) else leg_pu for leg_pu in legs_pu.tolist()]


def _winding(
    network: Network, head: Record, bus_field: str, line: Record, tables: dict[int, _CorrectionTable]
) -> _Winding:
    bus = network.buses[head.bus(bus_field, network.buses)]
    unit = head.code("CW", _RatioUnit.PU_OF_BUS, list(_RatioUnit))
    voltage = line.number("WINDV")
    nominal_kv = line.number("NOMV")
    if voltage < 0:
        raise line.error("WINDV", "Give a ratio above zero")
    needs_base_kv = unit == _RatioUnit.KV or (unit == _RatioUnit.PU_OF_WINDING and nominal_kv != 0)
    if needs_base_kv and bus.base_kv <= 0:
        raise head.refusal(
            f"this transformer's ratio is in kV, and bus {bus.number} has no BASKV. Give it one.",
            kind="missing",
            field="BASKV",
        )

    # A voltage of zero means that the file gives none.
    nominal_pu = nominal_kv / bus.base_kv if nominal_kv > 0 and bus.base_kv > 0 else 1.0
    if unit == _RatioUnit.KV:
        ratio = voltage / bus.base_kv or 1.0
    elif unit == _RatioUnit.PU_OF_WINDING:
        ratio = (voltage or 1.0) * nominal_pu
    else:
        ratio = voltage or 1.0

    shift_deg = line.number("ANG")
    correction = 1 + 0j
    table = tables.get(line.whole("TAB"))
    if table:
        setting = shift_deg if abs(line.number("COD")) in _PHASE_SHIFTER_MODES else ratio
        correction = complex(np.interp(setting, table.settings, table.factors))
    return _Winding(bus.number, ratio, nominal_pu, shift_deg, correction, ratings_mva(line))


def _winding_base_mva(network: Network, transformer: _Transformer, pair: str) -> float:
    return transformer.impedances.positive(f"SBASE{pair}", network.base_mva)


def _leakage_pu(network: Network, transformer: _Transformer, pair: str) -> complex:
    """Return the impedance between a pair of windings, such as "1-2", on the system base."""
    unit = transformer.head.code("CZ", _ImpedanceUnit.PU_ON_SYSTEM_BASE, list(_ImpedanceUnit))
    impedances = transformer.impedances
    given = complex(impedances.number(f"R{pair}"), impedances.number(f"X{pair}", None))
    if unit == _ImpedanceUnit.PU_ON_SYSTEM_BASE:
        return given
    winding_mva = _winding_base_mva(network, transformer, pair)
    if unit == _ImpedanceUnit.PU_ON_WINDING_BASE:
        return given * network.base_mva / winding_mva

    load_loss_w = given.real
    magnitude_pu = given.imag
    resistance_pu = load_loss_w / (_WATTS_PER_MW * winding_mva)
    if resistance_pu > abs(magnitude_pu):
        raise impedances.error(f"X{pair}", "With CZ = 3, give at least the load loss in p.u.")
    reactance_pu = math.copysign(math.sqrt(magnitude_pu**2 - resistance_pu**2), magnitude_pu)
    return complex(resistance_pu, reactance_pu) * network.base_mva / winding_mva


def _magnetising_pu(network: Network, transformer: _Transformer) -> complex:
    """Return the magnetising admittance, on the system base and the first bus's base voltage."""
    given = transformer.head.pair("MAG1", "MAG2")
    unit = transformer.head.code("CM", _MagnetisingUnit.PU_ON_SYSTEM_BASE, list(_MagnetisingUnit))
    if unit == _MagnetisingUnit.PU_ON_SYSTEM_BASE or not given:
        return given
    # The no-load loss in W and the exciting current, both at the winding's nominal voltage.
    loss_mw = given.real / _WATTS_PER_MW
    apparent_mva = given.imag * _winding_base_mva(network, transformer, "1-2")
    reactive_mvar = math.sqrt(max(apparent_mva**2 - loss_mw**2, 0.0))
    return complex(loss_mw, -reactive_mvar) / network.base_mva / transformer.windings[0].nominal_pu ** 2


def _correction_table(entry: Entry, version: int) -> tuple[int, _CorrectionTable]:
    """Return a table's number and its points. From version 34 on, each factor has an imaginary part."""
    numbers = [to_number(field or "0") for line in entry for field in line.fields]
    values = [number for number in numbers if number is not None]
    width = 3 if version >= 34 else 2
    starts = range(1, len(values) - width + 1, width)
    points = [values[start : start + width] for start in starts]
    # A factor of zero is padding.
    points = sorted(point for point in points if any(point[1:]))
    if None in numbers or not points:
        raise entry[0].refusal(
            "this impedance correction table is incomplete. Give its points.", kind="invalid"
        )
    settings = [point[0] for point in points]
    factors = [complex(*point[1:]) for point in points]
    return int(values[0]), _CorrectionTable(settings, factors)
