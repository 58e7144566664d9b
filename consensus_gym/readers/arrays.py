"""Named arrays from the files of MATLAB, Octave and NumPy.

SciPy and NumPy allocate whatever a header declares, and SciPy trusts a .mat file's tags, so
each file is measured before they read it.
"""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import coo_array

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.notes import Note
from consensus_gym.readers import text
from consensus_gym.values import Array

Fields = list[tuple[str, Any]]

# Codes of MATLAB's level 5 format: types of element, then classes of array.
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_CONTAINERS = {1, 2, 3, 16, 17}
_STRUCTS = {2, 3}
_SPARSE, _OPAQUE = 5, 17
_COMPLEX_FLAG = 0x800
# Level 4 has no mark, but five integers: type, rows, columns, 0 or 1, and a name's length.
_LEVEL_4 = re.compile(rb"(?s).\0\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0")


def read_arrays(path: Path) -> dict[str, Any]:
    """Every variable, with a struct's fields as "name.field". What is not numeric is None.

    A row or column of cells is a list of arrays, and so is each field of an array of structs.
    """
    data = text.read_unpacked(path)
    if not data:
        raise ScenarioError("The file is empty.", remedy="Check that it was saved.")
    if not is_binary(data) and re.search(rb"type:", data[:20_000].replace(b"\0", b"")):
        text.check_lines_and_cells(data)
        content = text.decode(data)[0]
        if is_octave(content):
            return parse_octave(content)
    return parse_arrays(data)


def is_binary(data: bytes) -> bool:
    """Whether the content is that of a .mat, .npz or .npy file, sound or not."""
    marks = (
        b"MATLAB 5.0 MAT",
        b"MATLAB 7.3 MAT",
        b"Octave-1-",
        b"\x89HDF",
        b"PK\3\4",
        b"\x93NUMPY",
    )
    level_5 = data[124:128] in (b"\0\1IM", b"\1\0MI")
    return data.startswith(marks) or level_5 or _LEVEL_4.match(data) is not None


def parse_arrays(data: bytes) -> dict[str, Any]:
    for mark, kind in ((b"Octave-1-", "Octave's -binary"), (b"\x89HDF", "HDF5 and Octave's -hdf5")):
        if data.startswith(mark):
            raise ScenarioError(
                f"{kind} files cannot be read.", remedy="Load it, and save it with save -v7."
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if data.startswith(b"PK"):
                return _npz(data)
            if data.startswith(b"\x93NUMPY"):
                return {"array": _npy(data)}
            return _mat(data)
    except ScenarioError:
        raise
    except Exception as error:  # These readers report damage with a dozen kinds of exception.
        raise ScenarioError(
            f"This is not a sound .mat or .npz file ({error!s:.100}).",
            remedy="Save it again, with save -v7 in MATLAB or Octave, or with numpy.savez.",
        ) from error


def find_variable(variables: dict[str, Any], name: Any, option: str) -> str:
    """The full name of a numeric variable. A unique field or other letter case will do."""
    if not isinstance(name, str):
        raise ScenarioError(f"With a file, {option} must name a variable, not {name!r:.60}.")
    found = [name] if name in variables else _fields_named(variables, name)
    if len(found) != 1:
        problem = unknown("variable", name, found or variables or ["(the file has none)"])
        remedy = f'Name it with {option} = "...".'
        # SciPy lists MATLAB's objects under the name "None".
        if "None" in variables or all(value is None for value in variables.values()):
            remedy += " An object such as ss cannot be read: save its matrices (ssdata)."
        raise ScenarioError(problem, remedy=remedy)
    if variables[found[0]] is None:
        raise ScenarioError(
            f"The variable {found[0]!r} is not an array of numbers.",
            remedy="Save it as one: objects and pickled data are never loaded, and cells only as "
            "one row or column of plants.",
        )
    return found[0]


def _fields_named(variables: dict[str, Any], name: str) -> list[str]:
    """What `name` could stand for. A single array goes before one for each cell or struct."""
    exact = [key for key in variables if key.endswith(f".{name}")]
    alike = [key for key in variables if f".{key}".lower().endswith(f".{name.lower()}")]
    for keys in (exact, alike):
        numeric = [key for key in keys if variables[key] is not None]
        single = [key for key in numeric if not isinstance(variables[key], list)]
        if numeric:
            return single or numeric
    return exact or alike


def choice_notes(variables: dict[str, Any], name: str, chosen: str, option: str) -> list[str]:
    """Say which variable `name` was taken for, if it also fits another."""
    fitting = [key for key in variables if f".{key}".lower().endswith(f".{name.lower()}")]
    others = [key for key in fitting if key != chosen and variables[key] is not None]
    if chosen == name or not others:
        return []
    text = f'{option} is read from {chosen}. For the other, set {option} = "{others[0]}".'
    return [Note(text, code="variable-chosen")]


def _npz(data: bytes) -> dict[str, Any]:
    variables = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        text.check_size(sum(member.file_size for member in members))
        text.check_count(len(members))
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("NumPy does not compress in this way")
            if not member.filename.endswith(".npy"):
                raise ValueError(f"it is an archive that holds {member.filename}")
            with archive.open(member) as stream:
                variables[member.filename[:-4]] = _npy(stream.read(member.file_size))
    if {"format", "shape", "data"} <= variables.keys():
        return {"matrix": _checked(sparse.load_npz(io.BytesIO(data)))}
    return variables


def _npy(data: bytes) -> Any:
    stream = io.BytesIO(data)
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError(f"it is too short for an array of shape {shape}")
    return np.load(io.BytesIO(data), allow_pickle=False) if dtype.kind in "biufc" else None


def _mat(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    version = matfile_version(io.BytesIO(data))[0]
    if version == 2:
        raise ScenarioError(
            "MATLAB's -v7.3 files cannot be read.", remedy="Save it with save(..., '-v7')."
        )
    if version == 1:
        _MatCheck("<" if data[126:128] == b"IM" else ">").file(memoryview(data))
    variables: dict[str, Any] = {}
    for name, value in loadmat(io.BytesIO(data)).items():
        if not name.startswith("__"):
            variables.update(_flatten(name, value))
    return variables


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    from scipy.io.matlab import MatlabOpaque

    if sparse.issparse(value):
        yield name, _checked(value)
    elif not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque):
        yield name, None
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.hasobject:
        cells = value.reshape(-1, 1) if value.dtype.names else value.flat
        yield from _gathered(name, value.shape, [list(_flatten("", cell)) for cell in cells])
    else:
        yield name, value if value.dtype.kind in "biufc" else None


def _gathered(name: str, shape: tuple[int, ...], cells: list[Fields]) -> Fields:
    """For each field that the cells have, the list of their arrays; None unless all have one."""
    if not cells or max(shape, default=1) != len(cells):  # A grid has no one order.
        return [(name, None)]
    lists: dict[str, list[Any]] = {}
    for key, value in (field for cell in cells for field in cell):
        arrays = lists.setdefault("".join(key.partition(".")[1:]), [])
        arrays += [] if value is None or isinstance(value, list) else [value]
    return [(name + key, own if len(own) == len(cells) else None) for key, own in lists.items()]


def _checked(matrix: Any) -> Any:
    """Compiled sparse routines follow indices without looking at them."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("a sparse matrix has wrong indices")
    return matrix


class _MatCheck:
    """Walks the tags of a level 5 file, and adds up what reading it would take."""

    def __init__(self, byte_order: str) -> None:
        self.tag = struct.Struct(f"{byte_order}II")
        self.integer = np.dtype(f"{byte_order}u4")
        self.size = self.count = 0

    def file(self, data: memoryview) -> None:
        for kind, body in self.elements(data[128:]):
            if kind == _COMPRESSED:
                room = text.MAX_BYTES - self.size + 1
                unpacked = memoryview(zlib.decompressobj().decompress(body, room))
                self.size += len(unpacked)
                text.check_size(self.size)
                kind, body = next(self.elements(unpacked))
            if kind != _MATRIX:
                raise ValueError("a variable has an unknown type")
            self.matrix(body, 1)

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at + 8 <= len(data):
            kind, size = self.tag.unpack_from(data, at)
            if kind >> 16:  # Up to four bytes share the tag's eight.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("it is cut short")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def matrix(self, data: memoryview, depth: int) -> None:
        self.count += 1
        text.check_count(self.count)
        text.check_depth(depth)
        parts: list[memoryview] = []
        children = 0
        for kind, body in self.elements(data):
            if kind == _MATRIX:
                children += 1
                self.matrix(body, depth + 1)
            elif kind in _PLAIN and not children and len(parts) < 8:
                parts.append(body)
            else:
                raise ValueError("an element has an unknown type")
        if not data:
            return
        flags = int(np.frombuffer(parts[0], self.integer, 1)[0])
        category = flags & 0xFF
        if len(parts[0]) != 8:
            raise ValueError("an array has wrong flags")
        if category == _OPAQUE:
            return
        shape = np.frombuffer(parts[1], self.integer)
        if not 2 <= len(shape) <= 32:
            raise ValueError("an array has no valid shape")
        entries = math.prod(shape.tolist())
        # Flags, shape and name, then the values, after two index arrays if sparse.
        expected = (6 if category == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        if category not in _CONTAINERS and (children or len(parts) != expected):
            raise ValueError("an array has parts missing")
        if category != _SPARSE and entries > len(data):
            raise ValueError("an array is larger than its data")
        if category in _STRUCTS:
            # The last two parts are the length of a field's name, and all the names.
            fields = len(parts[-1]) // int(np.frombuffer(parts[-2], self.integer, 1)[0] or 1)
            if entries * fields != children:
                raise ValueError("a struct has fields missing")


_START = re.compile(r"^[ \t]*[#%] *name: *(\S+)[ \t]*\n[ \t]*[#%] *type: *(.*)", re.MULTILINE)
_COMMENTS = re.compile(r"(?:\s*+[#%].*+)*+")
_KEYWORD = re.compile(r"^[ \t]*[#%] *(\w+): *([0-9]{1,18})[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(r"[#%].*")
# The precision and the scope of a variable do not change how it is written.
_QUALIFIER = re.compile(r"\b(?:global|float|u?int[0-9]+) |bool (?=matrix)")


def is_octave(content: str) -> bool:
    """Whether the comments at the top name a variable and its type."""
    top = _COMMENTS.match(content[:20_000])
    return bool(top and _START.search(top[0]))


def parse_octave(content: str) -> dict[str, Any]:
    """The variables in the text that Octave's `save` writes by default, whatever the suffix."""
    text.check_count(content.count("name:"))
    parts = _START.split(content)[1:]
    blocks = map(_OctaveVariable.of, parts[::3], parts[1::3], parts[2::3])
    variables: dict[str, Any] = {}
    for block in blocks:
        for name, value in _octave_fields(block, blocks, 1):
            if name in variables:
                raise ScenarioError(f"Two variables are named {name!r:.60}.", remedy="Keep one.")
            variables[name] = value
    return variables


@dataclass
class _OctaveVariable:
    """One variable: its keywords, such as "# rows: 4", and the lines of values below them."""

    name: str
    kind: str
    keywords: dict[str, int]
    body: str

    @classmethod
    def of(cls, name: str, kind: str, text: str) -> "_OctaveVariable":
        keywords = {key: int(value) for key, value in _KEYWORD.findall(text)}
        return cls(name, _QUALIFIER.sub("", kind.strip()), keywords, _COMMENT.sub("", text))

    def numbers(self) -> Array:
        return np.array(re.sub(r"\bNA\b", "NaN", self.body).split(), dtype=np.float64)

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            return tuple(map(int, self.body.split(None, 32)[: min(self.keywords["ndims"], 32)]))
        return self.keywords["rows"], self.keywords["columns"]

    def members(self) -> int:
        """How many of the following blocks are its fields or cells."""
        if self.kind == "cell":
            return math.prod(self.shape())
        return 0 if "string" in self.kind else self.keywords.get("length", 0)

    def value(self) -> Any:
        if self.kind in ("scalar", "bool"):
            return self.numbers().reshape(1, 1)
        if self.kind == "matrix":
            listed = self.keywords.get("ndims", 0)  # Then its sizes come first, then its columns.
            return self.numbers()[listed:].reshape(self.shape(), order="F" if listed else "C")
        if self.kind == "diagonal matrix":
            rows, columns = self.shape()
            text.check_size(8 * rows * columns)
            matrix = np.zeros((rows, columns))
            np.fill_diagonal(matrix, self.numbers().reshape(min(rows, columns)))
            return matrix
        if self.kind == "sparse matrix":
            entries = self.numbers().reshape(self.keywords["nnz"], 3)
            places = entries[:, :2] - 1
            if not ((places >= 0) & (places < self.shape()) & (places == places.round())).all():
                raise ValueError("an entry lies outside the matrix")
            return coo_array((entries[:, 2], tuple(places.T.astype(np.int64))), self.shape())
        return None


def _octave_fields(block: _OctaveVariable, rest: Iterator[_OctaveVariable], depth: int) -> Fields:
    text.check_depth(depth)
    try:
        count = block.members()
        value = block.value()
        members = [_octave_fields(next(rest), rest, depth + 1) for _ in range(count)]
    except ScenarioError:
        raise
    except (KeyError, ValueError, StopIteration):
        raise ScenarioError(
            f"The Octave variable {block.name!r:.60} does not hold the numbers that its header "
            "declares.",
            remedy="Check that the file is complete, or save it again.",
        ) from None
    if block.kind == "cell":
        return _gathered(block.name, block.shape(), members)
    if block.kind not in ("struct", "scalar struct"):
        return [(block.name, value)]
    # In an array of structs, each field is a cell.
    return [(f"{block.name}.{name}", field) for member in members for name, field in member]
