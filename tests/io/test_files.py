"""Reading within limits, decoding, and writing without losing what was there."""

import os

import pytest

from cosim.core.errors import InputError
from cosim.io.files import decode, read_bytes, read_versioned_json, require_writable, write_atomic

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
    ("data", "message"),
    [
        (b"bus,cost\n1,0.5\n2,0\0.7\n3,0.1\n", "holds NUL bytes"),
        (bytes(64), "holds NUL bytes"),
        (TEXT.encode("utf-16")[:-1], "not whole UTF-16 text"),
    ],
)
def test_what_is_not_text(data, message):
    with pytest.raises(InputError, match=f"f is .*{message}"):
        decode(data, "f")


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="absent does not exist"):
        read_bytes(tmp_path / "absent")
    with pytest.raises(InputError, match="is not a file"):
        read_bytes(tmp_path)


def test_size_limit(tmp_path):
    path = tmp_path / "large"
    path.touch()
    os.truncate(path, 1_000_000)
    assert len(read_bytes(path, max_mb=1)) == 1_000_000
    os.truncate(path, 60_000_000)
    with pytest.raises(InputError, match="large is 60 MB, past the limit of 50 MB"):
        read_bytes(path)


@pytest.mark.parametrize(
    "text", ["[" * 100_000, "[1]", '{"format": "1"}', '{"format": 0}', "9" * 5000], ids=len
)
def test_json_without_a_version(tmp_path, text):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(InputError, match=r"r\.json is not a (whole )?report file.* Run it again\.$"):
        read_versioned_json(tmp_path / "r.json", kind="report", version=1, remedy="Run it again.")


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


def test_file_in_the_way_of_a_folder(tmp_path):
    require_writable(tmp_path / "new" / "folder")
    assert not list(tmp_path.iterdir())
    (tmp_path / "new").touch()
    with pytest.raises(InputError, match="new is not a folder"):
        require_writable(tmp_path / "new" / "folder")
    with pytest.raises(InputError, match="cannot be written"):
        write_atomic(tmp_path / "new" / "out.txt", "")
