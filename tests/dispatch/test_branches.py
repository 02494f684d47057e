"""The dispatch's branch model, against the equations of ANDES's Line."""

import andes
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim.dispatch.branches import admittance_matrix, end_powers_pu
from cosim.simulate.andes.linearize.flows import read_flow
from cosim.study.studyfile import stock_path
from tests.support.raw_files import RAW, started


def end_powers_in_andes_pu(system):
    line = system.Line
    return np.array([line.a1.e + 1j * line.v1.e, line.a2.e + 1j * line.v2.e])


def test_the_branch_model_is_that_of_andes():
    system = andes.load(
        str(stock_path("ieee14/ieee14.raw")), setup=False, no_output=True, default_config=True
    )
    for name, value in {"g1": 0.01, "b1": 0.05, "g2": 0.03, "b2": -0.1, "tap": 1.04, "phi": 0.05}.items():
        system.Line.params[name].v[3] = value
    system.setup()
    system.PFlow.config.tol = 1e-12
    assert system.PFlow.run()
    flow = read_flow(system)
    expected_pu = end_powers_in_andes_pu(system)
    assert_allclose(end_powers_pu(flow.lines, flow.phasor_pu), expected_pu, atol=1e-9)

    leaving_pu = np.zeros(14, dtype=complex)
    np.add.at(leaving_pu, [flow.lines.start, flow.lines.end], expected_pu)
    current_pu = admittance_matrix(flow.lines, 14) @ flow.phasor_pu
    assert_allclose(flow.phasor_pu * current_pu.conj(), leaving_pu, atol=1e-9)


@pytest.mark.slow
def test_a_raw_case_has_its_own_shunt_at_each_end():
    # Line 2-3 loses its charging, and gets a shunt of 0.03 - 0.3j at bus 3.
    system = started(RAW.replace("0.025,0.02,0,0,0,0,0,0,0", "0.025,0,0,0,0,0,0,0.03,-0.3")).system
    flow = read_flow(system)
    powers_pu = end_powers_pu(flow.lines, flow.phasor_pu)
    assert_allclose(powers_pu, end_powers_in_andes_pu(system), atol=1e-6)

    series_pu = abs(flow.phasor_pu[1] - flow.phasor_pu[2]) ** 2 / (0.002 - 0.025j)
    shunt_pu = (0.03 + 0.3j) * flow.voltage_pu[2] ** 2
    assert_allclose(powers_pu[:, 2].sum(), series_pu + shunt_pu, atol=1e-6)
