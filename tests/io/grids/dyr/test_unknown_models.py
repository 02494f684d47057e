"""A record of a model that cosim does not know is left out, with the power that it covers."""

import pytest

from tests.support.raw_files import DYR, RAW, fault_text, read, with_records


def left_out(dyr, raw=RAW):
    """Return the list of models that ends the only note."""
    (note,) = read(raw, dyr).dynamics.notes()
    _, models = note.split(": ")
    return models.removesuffix(".")


def test_a_record_that_starts_with_a_name_is_left_out_and_named():
    assert left_out(fault_text("dc_line_record.dyr")) == "CDC4T (1, for 'LINK 1')"


def test_load_models_cover_their_loads_and_not_a_generator():
    assert (
        left_out(fault_text("load_models.dyr"), fault_text("local_load.raw"))
        == "IEELBL (3, 255.0 MW of load)"
    )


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
    # A load of 5 MW at bus 2, with the ID B, in area 2 and zone 7, and of owner 9.
    raw = with_records("load", "2,'B',1,2,7,5,1,0,0,0,0,9")
    assert left_out(DYR + record, raw) == covered
