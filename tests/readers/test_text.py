import pytest

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.text import MAX_TOML_BYTES, read_toml


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_however_it_was_saved(tmp_path, encoding, newline):
    text = '# 5 µs\ndt = 0.5\n\n[leader]\npinned = ["Köln"]\n'
    (tmp_path / "s.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_toml(tmp_path / "s.toml") == {"dt": 0.5, "leader": {"pinned": ["Köln"]}}


def test_a_stray_byte_and_brackets_in_text_do_no_harm(tmp_path):
    brackets = "[" * 99
    (tmp_path / "s.toml").write_bytes(f'a = "ö{brackets}" # {brackets}'.encode() + b"\xe9")
    assert read_toml(tmp_path / "s.toml") == {"a": f"ö{brackets}"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dt = 0,5", "line 2.*with a point"),
        ("kind = “ring”", "line 2.*curly quotes"),
        ("kind = ring", "line 2.*in quotes"),
        ("A = [0 1; 0 0]", "line 2.*rows with commas"),
        ("dt = −1", "line 2.*minus"),
        ("directed = True", "line 2.*lower case"),
        ('file = "C:\\data\\g.csv"', "line 2.*backslash"),
        ("format = 1", "line 2.*once"),
        ("A = [[0, 1]", "closed"),
        ("A = " + "[" * 5000, "Nesting"),
        ("a." * 5000 + "a = 1", "Nesting"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_get_a_hint(tmp_path, line, cause):
    (tmp_path / "s.toml").write_text(f"format = 1\n{line}\n", "utf-8")
    with pytest.raises(ScenarioError, match=rf"s\.toml: .*{cause}"):
        read_toml(tmp_path / "s.toml")


def test_what_is_no_usable_file(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(MAX_TOML_BYTES + 1)
    for name, cause in (
        ("big.toml", "limit of 32 MiB"),
        ("none.toml", "Cannot read"),
        ("", "folder"),
    ):
        with pytest.raises(ScenarioError, match=cause):
            read_toml(tmp_path / name)
