import csv
import errno
import io
import os
import time

import pytest

from consensus_gym.errors import UsageError
from consensus_gym.files import printable, sole_writer, spreadsheet_text, write_text


def test_a_second_writer_is_refused_until_the_first_is_done(tmp_path):
    lock = tmp_path / "new" / ".lock"
    with sole_writer(lock, ""), pytest.raises(UsageError, match="Busy"), sole_writer(lock, "Busy."):
        pass
    with sole_writer(lock, "Busy."):
        assert lock.exists()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("a\rb", r"a\rb"),
        ("a\nb\tc", r"a\nb\tc"),
        ("\x1b[2Jx", r"\x1b[2Jx"),
        ("\x9b2J", r"\x9b2J"),
        ("a\u2028b\u202ec", r"a\u2028b\u202ec"),
        ("\udce9", r"\udce9"),
        ("Tromsø κ 東京 C:\\runs", "Tromsø κ 東京 C:\\runs"),
    ],
)
def test_a_name_stays_one_cell_of_plain_text(name, shown):
    assert printable(name) == shown
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow([spreadsheet_text(name), 1])
    assert list(csv.reader(text.getvalue().splitlines())) == [[shown, "1"]]


def test_a_formula_is_marked_also_behind_a_control_character():
    assert spreadsheet_text("=1+1") == "'=1+1"
    assert spreadsheet_text("\r=1+1") == r"'\r=1+1"


def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, replace = [], os.replace

    def as_on_windows(draft, final):
        if refusals:
            raise refusals.pop()
        replace(draft, final)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    refusals += [PermissionError(13, "Access is denied")] * 3
    write_text(tmp_path / "curve.csv", "κ")
    refusals += [PermissionError(13, "Access is denied")] * 100
    with pytest.raises(UsageError, match="another program has it open"):
        write_text(tmp_path / "curve.csv", "later")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"\xce\xba"]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.warns(UserWarning, match="lock"), sole_writer(tmp_path / ".lock", "Busy."):
        write_text(tmp_path / "result", "done")
    assert {path.name for path in tmp_path.iterdir()} - {".lock"} == {"result"}
