"""Recognising the files of other programs, so that a refusal can say what a file is."""

import contextlib
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from cosim.core.errors import InputError
from cosim.io.files import CaseFile, decode

Purpose = Literal["case", "dyr"]
"""Whether a file was given as the power-flow case or as its dynamic models."""

_SEARCHED_CHARACTERS = 200_000
_AS_RAW = "Export the case as a PSS/E raw file of version 30 to 35."
_AS_DYR = "Export the models as a PSS/E dyr file."


class _Format(NamedTuple):
    """A file format, known by its suffix or by a `mark`: a pattern that only its text holds."""

    name: str
    remedy: str
    mark: str = ""
    suffix: str = ""

    def is_marked_in(self, text: str) -> bool:
        return bool(self.mark and re.search(self.mark, text, re.MULTILINE | re.IGNORECASE))


_UNREADABLE = (
    _Format("a PSLF dyd file", _AS_DYR, r'^ *\w+ +\d+ +"[^"\n]*" +[\d.]+ +"[^"\n]*"[^:\n]*:', ".dyd"),
    _Format("a PSLF epc file", _AS_RAW, r"^bus data +\[", ".epc"),
    _Format("a PowerWorld aux file", _AS_RAW, r"^(DATA *\( *\w+ *, *\[|Bus *\( *(Bus)?Num)", ".aux"),
    _Format("a PowerFactory DGS file", _AS_RAW, r"^\$\$General;", ".dgs"),
    _Format("in the IEEE Common Data Format", _AS_RAW, r"^BUS DATA FOLLOWS", ".cdf"),
    _Format("a UCTE file", _AS_RAW, r"^##N *$", ".uct"),
    _Format("a CIM file", _AS_RAW, r"<rdf:RDF"),
    _Format("a PSS/E rawx file", _AS_RAW, r'"caseid"\s*:', ".rawx"),
    _Format("a pandapower network", "Export it as a MATPOWER case, saved as a .m file.", r'"pandapowerNet"'),
    _Format("a PSAT case", _AS_RAW, r"^ *Bus\.con *="),
    _Format("a binary PSS/E or PSLF case", _AS_RAW, suffix=".sav"),
    _Format("a binary PSS/E snapshot", _AS_DYR, suffix=".snp"),
    _Format("a binary PowerWorld case", _AS_RAW, suffix=".pwb"),
    _Format("a PowerFactory project", _AS_RAW, suffix=".pfd"),
    _Format("a binary MATLAB file", "Save the case as a .m file with savecase.", suffix=".mat"),
    _Format("a workbook in Excel's old format", "Save it as .xlsx.", suffix=".xls"),
)
# The formats that cosim reads, which may have been given in the wrong place or under the wrong name.
_CASE_REMEDY = "Give it as the case, with a name that ends in {}."
_READABLE = (
    _Format(
        "a PSS/E dyr file",
        "Give the power-flow case first, and this file with --dyr.",
        r"^ *\d+[ ,]+' *(GEN(CLS|RO[UE]|SA[LE])|REGCA1) *'[ ,]+\S+[ ,]+[\d.]+[ ,]+-?[\d.]",
        ".dyr",
    ),
    _Format("a PSS/E raw file", _CASE_REMEDY.format(".raw"), r"\A(@!.*\n)* *0 *, *[\d.]+ *, *3\d\b", ".raw"),
    _Format("a MATPOWER case", _CASE_REMEDY.format(".m"), r"^ *mpc\.baseMVA *=", ".m"),
)


def refuse_other_format(file: CaseFile, purpose: Purpose) -> None:
    """Raise an InputError that names the format of a file that could not be read, if it is recognised."""
    text = ""
    with contextlib.suppress(InputError):  # A binary file is known by its suffix.
        text = decode(file.content, file.path)[:_SEARCHED_CHARACTERS].replace("\t", " ")

    by_content = [candidate for candidate in _UNREADABLE if candidate.is_marked_in(text)]
    by_suffix = [candidate for candidate in _UNREADABLE if candidate.suffix == file.suffix]
    matches = by_content + by_suffix
    if matches:
        raise InputError(
            f"{file.path} is {matches[0].name}, which cosim does not read. {matches[0].remedy}",
            kind="unsupported",
            file=file.path,
        )

    readable = next((candidate for candidate in _READABLE if candidate.is_marked_in(text)), None)
    if readable and not _was_read_as(readable, file, purpose):
        raise InputError(
            f"{file.path} is {readable.name}. {readable.remedy}", kind="conflict", file=file.path
        )


def _was_read_as(file_format: _Format, file: CaseFile, purpose: Purpose) -> bool:
    """Return whether the file went to this format's reader, whose own refusal then says more."""
    if file_format.suffix == ".dyr":
        return purpose == "dyr"
    return purpose == "case" and file_format.suffix == file.suffix


@contextlib.contextmanager
def naming_other_formats(file: CaseFile, purpose: Purpose) -> Iterator[None]:
    """Replace a reader's refusal by one that names the file's format, if that is not the reader's."""
    try:
        yield
    except InputError:
        refuse_other_format(file, purpose)
        raise
