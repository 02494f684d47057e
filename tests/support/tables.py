"""Tables in memory as text, workbooks and DataFrames, and reading them as units and links."""

import io
import zipfile

import openpyxl
import pandas as pd

from cosim.io.files import CaseFile
from cosim.study.settings import UnitSettings
from cosim.study.tables.links import read_links
from cosim.study.tables.units import read_units

BUSES = (1, 2, 30, 1001, "Süd", "=A1", "#3", "'x", "1e3", "NA", -4)


def table_file(content, name="t.csv"):
    """Return text or bytes as a file in memory. Its name says CSV whatever it holds, as many exports do."""
    if isinstance(content, pd.DataFrame):
        return content
    return CaseFile(name, content.encode() if isinstance(content, str) else content)


def units_of(content, cost_function=None, buses=BUSES, **unit_settings):
    """Return the units of a table, on a base of 50 MVA."""
    return read_units(table_file(content), buses, 50.0, UnitSettings(**unit_settings), cost_function)


def links_of(content):
    return read_links(table_file(content), unit_buses=BUSES)


def workbook(**sheets):
    """Return the bytes of an xlsx file with these rows on each worksheet."""
    book = openpyxl.Workbook(write_only=True)
    stream = io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def repacked(data, change):
    """Return a workbook with the XML of its first worksheet changed."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet1.xml") else old.read(name))
    return stream.getvalue()
