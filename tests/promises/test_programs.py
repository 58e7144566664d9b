"""What a release read, wrote and computed, a program still gets."""

import warnings

import pytest
from promises import inputs, programs
from promises.compare import assert_holds, by_release

INPUTS = by_release("inputs")
REPEATED_FLAGS = by_release("repeated_flags")
CSV_HEADERS = by_release("csv_headers")
MAT_FILES = by_release("mat_files")
ACTION_RANGES = by_release("action_ranges")
# It took a file that says "Directed graph" for an undirected one.
MISREAD = {("graph: snap", "24a989e")}


@pytest.mark.parametrize("name", INPUTS)
def test_an_accepted_input_is_read_as_it_was(name):
    today = inputs.READERS[name]()
    for release, read in INPUTS[name].items():
        if (name, release) not in MISREAD:
            assert_holds(today, read, release)


@pytest.mark.parametrize("line", REPEATED_FLAGS)
def test_the_last_of_a_repeated_flag_counts(line):
    today = programs.last_of_repeated(line)
    for release, printed in REPEATED_FLAGS[line].items():
        assert today == printed, release


@pytest.mark.parametrize("line", CSV_HEADERS)
def test_csv_columns_keep_their_places(line):
    today, headers = programs.csv_header(line), CSV_HEADERS[line]
    for release, header in headers.items():
        assert set(header) <= set(today), release
        if release == "c8b99d5" and shifts_columns(header, headers.get("b77d631", [])):
            # Both orders cannot hold, and this release promised only the places up to "format".
            header = header[: header.index("format") + 1]
        assert today[: len(header)] == header, release


def shifts_columns(header, earlier):
    return header[: len(earlier)] != earlier


@pytest.mark.parametrize("line", MAT_FILES)
def test_mat_files_keep_their_variables_and_need_no_later_reader(line):
    today = programs.mat_file(line)
    for release, file in MAT_FILES[line].items():
        assert set(file["shapes"]) - set(today["shapes"]) == set(), release
        for name, shape in file["shapes"].items():
            assert shape in (None, today["shapes"][name]), (release, name)
        # b77d631 left out the episode of faulty links, which its version cannot hold.
        if "episode" in file["shapes"]:
            assert today["format"] <= file["format"], release


@pytest.mark.parametrize("name", ACTION_RANGES)
def test_a_model_keeps_its_cost_or_is_warned_about(name):
    """The releases mapped some ranges in different ways, so not every cost can stay."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        cost = programs.cost_with_action_range(name)
    same = [cost == pytest.approx(old, rel=1e-4) for old in ACTION_RANGES[name].values()]
    assert any(same)
    assert all(same) or any(issubclass(w.category, UserWarning) for w in warned)
