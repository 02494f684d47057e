"""Grid files as people have them: names with quotes, other formats, and records of other devices."""

import pytest

from cosim.core.errors import InputError
from cosim.io.files import CaseFile
from cosim.io.grids.dyr.reader import read_dyr
from cosim.io.grids.records import split_fields
from cosim.simulate.andes.case.loading import load_case
from cosim.study.settings import CaseSettings
from tests.support.raw_files import DYR, FAULTS, RAW, dyr_file, read, with_records


def fault(name):
    return (FAULTS / name).read_text()


def test_a_name_with_an_apostrophe_is_read():
    reading = read(fault("apostrophe.raw"))
    assert reading.network.buses[1].name == "O'NEIL"
    assert reading.solution.voltages == read().solution.voltages


@pytest.mark.parametrize("separator", [",", " ", ", "])
@pytest.mark.parametrize("comment", ["", " / the owner's, 'old' name"])
@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("'O'NEIL   '", "O'NEIL"),
        ("'O''NEIL'", "O'NEIL"),
        ("'O’NEIL'", "O'NEIL"),
        ("O'NEIL", "O'NEIL"),
        ('"O\'NEIL"', "O'NEIL"),
        ("'L'ILE D'OR'", "L'ILE D'OR"),
        ("'JAMES' PARK'", "JAMES' PARK"),
        ("''S-HEERENB'", "'S-HEERENB"),
        ("'PEAK'24'", "PEAK'24"),
        ("'A/B, C'", "A/B, C"),
        ("''", " "),
    ],
)
def test_quotes_in_a_name_shift_no_field(written, name, separator, comment):
    line = separator.join(["1", written, "230", "'G1'", "' '", "3"]) + comment
    assert split_fields(line)[0] == ["1", name, "230", "G1", " ", "3"]


def test_quoted_fields_need_no_separator():
    assert split_fields("1'GENCLS'1 3 0 /")[0] == ["1", "GENCLS", "1", "3", "0"]
    assert split_fields("1 'GENCLS''1' 3 0 /")[0] == ["1", "GENCLS", "1", "3", "0"]


def unversioned(branch_end="0,0,0,0,1,0,1,1", shunt=""):
    """Two buses in the layout that versions 24 to 30 share, with no version in the header."""
    return (
        "0,100\n\n\n1,'A',230,3,0,0,1,1,1,0,1\n2,'B',230,1,0,0,1,1,1,0,1\n0\n2,'1',1,1,1,50,10\n0\n1,'1',50\n0\n"
        f"1,2,'1',0,0.1,0,0,0,0,{branch_end}\n" + "0\n" * 5 + shunt + "0\n" * 8
    )


@pytest.mark.parametrize(
    ("text", "versions"),
    [
        (fault("v23.raw"), "23 or earlier"),
        (fault("v23.raw").replace("0 100.0", "0, 100.0, 33"), "23 or earlier"),
        (unversioned(branch_end="1.05,0,0,0,0,0,1"), "24 to 27"),
        (unversioned(shunt="2,1,1.05,0.95,0,' ',30,2,15\n"), "29"),
    ],
)
def test_an_older_raw_file_is_named_as_one(text, versions):
    with pytest.raises(InputError, match=f"older version, {versions}: .* Export the case"):
        read(text)


def test_an_assumed_version_is_noted_and_follows_a_refusal():
    reading = read(unversioned(shunt="2,1,1.05,0.95,0,100,' ',30,2,15\n"))
    assert reading.network.shunts[0].admittance_mva == 30j
    assert "read as version 30" in reading.notes()[-1]
    with pytest.raises(InputError, match=r"ends in its FACTS data.*An older one must be exported"):
        read(unversioned()[:-2])


DYD = '# models\nlodrep\nmodels\ngenrou 1 "NORTH" 230.00 "1 " : #9 mva=300 7 0.04 /\n 0.6 0.06\n'
EPC = "title\nfour buses\n!\nsolution parameters\nsbase 100.0\n!\nbus data  [ 4]  ty vsched\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("grid.epc", EPC, "a PSLF epc file"),
        ("grid.raw", EPC, "a PSLF epc file"),
        ("grid.txt", "title\nBUS DATA FOLLOWS   14 ITEMS\n", "in the IEEE Common Data Format"),
        ("grid.raw", "DATA (BUS, [BusNum,BusName])\n{\n1 'A'\n}\n", "a PowerWorld aux file"),
        ("grid.json", '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}', "a pandapower"),
        ("grid.json", '{"network": {"caseid": {"fields": ["ic"]}}}', "a PSS/E rawx file"),
        ("grid.m", "Bus.con = [ ...\n1 230 1 0;\n];\n", "a PSAT case"),
        ("grid.sav", "\1" * 300 + "\0", "a binary PSS/E or PSLF case"),
        ("grid.dyr", DYR, "a PSS/E dyr file. Give the power-flow case first"),
        ("grid.raw", DYR, "a PSS/E dyr file"),
        ("grid.txt", RAW, "a PSS/E raw file. Give it as the case, with a name that ends in .raw"),
        ("grid.raw", fault("grid.m"), "a MATPOWER case"),
    ],
)
def test_a_case_in_another_format_is_named_for_what_it_is(name, text, message):
    with pytest.raises(InputError, match=f"^{name} is {message}"):
        load_case(CaseFile(name, text.encode()), None, CaseSettings(file=name))


@pytest.mark.parametrize(
    ("text", "message"), [(DYD, "a PSLF dyd file.*Export the models"), (RAW, "a PSS/E raw file")]
)
def test_dynamic_models_in_another_format_are_named_for_what_they_are(text, message):
    with pytest.raises(InputError, match=f"grid.dyr is {message}"):
        read_dyr(dyr_file(text))


def left_out(dyr, raw=RAW):
    (note,) = read(raw, dyr).dynamics.notes()
    return note.removeprefix("cosim has no model for these dyr records, and leaves them out: ")


def test_a_record_that_starts_with_a_name_is_left_out_and_named():
    assert left_out(fault("dc_line_record.dyr")) == "CDC4T (1, for 'LINK 1')."


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("'NORTH 230' 'GENCLS' 1 3 0 /", "a record must start with a bus number"),
        ("Winter peak 2024 /", "a record must start with a bus number"),
        ("'LINK 1' 'CDC4T' 5 15\n3 'GENCLS' 1 3 0 /", "this CDC4T record runs into the next"),
        ("2.5 'IEEEVC' 1 0 0 /", "BUS of this dyr record is '2.5'"),
    ],
)
def test_a_record_without_its_bus_is_still_refused(record, message):
    with pytest.raises(InputError, match=f"line 7: {message}"):
        read(RAW, DYR + record)


def test_load_models_cover_their_loads_and_not_a_generator():
    assert left_out(fault("load_models.dyr"), fault("local_load.raw")) == "IEELBL (3, 255.0 MW of load)."


@pytest.mark.parametrize(
    ("record", "covered"),
    [
        ("2 'IEELBL' 1 1 /", "IEELBL (1, 0.0 MW of load)"),
        ("2 'CLODBL' * 1 /", "CLODBL (1, 5.0 MW of load)"),
        ("2 'LDFRAR' * 1 /", "LDFRAR (1, 5.0 MW of load)"),
        ("1 'LDSHZN' 1 1 /", "LDSHZN (1, 250.0 MW of load)"),
        ("9 'CIM5OW' B 1 /", "CIM5OW (1, 5.0 MW of load)"),
        ("0 'IEELAL' * 1 /", "IEELAL (1, 255.0 MW of load)"),
        ("7 'USRLOD' * 'CMLDZNU2' 12 3 2 133 27 146 48 /", "USRLOD CMLDZNU2 (1, 5.0 MW of load)"),
        # In these, 2 and 1 are two buses, or the number of a relay or of a DC line and a value.
        ("2 'DISTR1' 1 '1' 1 0.1 /", "DISTR1 (1)"),
        ("2 'VTGTPAT' 1 1 '1' 0.5 /", "VTGTPAT (1)"),
        ("2 'CDC4T' 1 15 /", "CDC4T (1)"),
        ("'O'NEIL SVC' 'MYSVC' 1 15 /", "MYSVC (1, for 'O'NEIL SVC')"),
        ("LINK USRDCL MYLINK 18 1 /", "USRDCL MYLINK (1, for 'LINK')"),
        ("2 'MAXEX2' 1 1 /", "MAXEX2 (1, 120.0 MW)"),
    ],
)
def test_a_left_out_record_covers_what_its_first_fields_name(record, covered):
    raw = with_records("load", "2,'B',1,2,7,5,1,0,0,0,0,9")
    assert left_out(DYR + record, raw) == f"{covered}."
