"""Reading within limits, decoding, and writing without losing what was there."""

import os

import pytest

from cosim.core.errors import InputError
from cosim.io.files import decode, read_bytes, read_versioned_json, require_writable, write_atomic
from tests.support.errors import refused

TEXT = "bus,a (€/MW²h)\nSüd,1\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


def test_one_foreign_byte_spoils_nothing_else():
    assert decode(TEXT.encode() + "Zürich".encode("cp1252") + b"\x81", "f") == TEXT + "Zürich\ufffd"


@pytest.mark.parametrize(
    ("data", "evidence"),
    [
        (b"bus,cost\n1,0.5\n2,0\0.7\n3,0.1\n", "NUL"),
        (bytes(64), "NUL"),
        (TEXT.encode("utf-16")[:-1], "UTF-16"),
    ],
    ids=["one NUL", "only NULs", "half a character"],
)
def test_what_is_not_text_is_refused(data, evidence):
    with refused("unreadable", file="units.csv", naming=evidence):
        decode(data, "units.csv")


def test_a_missing_file_is_refused(tmp_path):
    with refused("missing", file="absent", naming="does not exist"):
        read_bytes(tmp_path / "absent")


def test_a_folder_is_refused_as_a_file(tmp_path):
    with refused("missing", file=tmp_path, naming="not a file"):
        read_bytes(tmp_path)


def file_of_size(folder, size):
    path = folder / "large"
    path.touch()
    os.truncate(path, size)
    return path


def test_a_file_at_the_size_limit_is_read(tmp_path):
    assert len(read_bytes(file_of_size(tmp_path, 1_000_000), max_mb=1)) == 1_000_000


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with refused("too_large", file="large", naming=["60 MB", "50 MB"]):
        read_bytes(file_of_size(tmp_path, 60_000_000))


def read_report(folder, text):
    (folder / "r.json").write_text(text)
    return read_versioned_json(folder / "r.json", kind="report", version=1, remedy="Run it again.")


@pytest.mark.parametrize(
    "text", ["[" * 100_000, "[1]", '{"format": "1"}', '{"format": 0}', "9" * 5000], ids=len
)
def test_json_without_a_version_is_refused(tmp_path, text):
    with refused("unreadable", file="r.json", naming=["report file", "Run it again."]):
        read_report(tmp_path, text)


def test_json_of_a_later_version_is_refused(tmp_path):
    with refused("unsupported", file="r.json", field="format", naming="format 2"):
        read_report(tmp_path, '{"format": 2}')


def test_write_makes_folders_and_replaces(tmp_path):
    path = tmp_path / "new" / "out.txt"
    write_atomic(path, b"old")
    write_atomic(path, TEXT)
    assert path.read_bytes() == TEXT.encode()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch, failure, raised):
    def fail(_):
        raise failure

    path = tmp_path / "out.txt"
    write_atomic(path, "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_atomic(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_checking_an_output_folder_does_not_create_it(tmp_path):
    require_writable(tmp_path / "new" / "folder")
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_way_of_a_folder_is_refused(tmp_path):
    (tmp_path / "new").touch()
    with refused("unwritable", file="new"):
        require_writable(tmp_path / "new" / "folder")
    with refused("unwritable", file="out.txt"):
        write_atomic(tmp_path / "new" / "out.txt", "")
