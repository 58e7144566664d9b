"""The checked build catches an index out of range. `make test-checked` runs the kernel in it."""

import json
import os
import subprocess
import sys

PROGRAM = """
import json
import numpy as np
from consensus_gym.simulation.compiler.frame import Layout, lane_zero, opener
from consensus_gym.simulation.compiler.jit import entry_point, inlined, unsigned
from consensus_gym.simulation.compiler.lanes import LANES, read, write

class Nothing:
    lanes: int

open_lanes = opener(Layout(Nothing), "", lanes=LANES)

@inlined
def touch(x, way, i):
    zero = lane_zero(open_lanes(0))
    if way == 0:
        x[0, 0] = x[0, i]
    elif way == 1:
        x[0, unsigned(i)] = 1.0
    elif way == 2:
        x[0, 0] = x.flat[i]
    elif way == 3:
        x.flat[unsigned(i)] = 1.0
    elif way == 4:
        x[0, 0] = read(x, i, 0.0)
    elif way == 5:
        write(x, i, 1.0)
    elif way == 6:
        write(x, 0, read(x, i, zero))
    else:
        write(x, i, zero)

@entry_point
def enter(x, way, i):
    touch(x, way, i)

def allowed(way, i):
    try:
        enter(np.zeros((6, 20))[2:4], way, i)
    except IndexError:
        return False
    return True

print(json.dumps([[i for i in range(-25, 45) if allowed(way, i)] for way in range(8)]))
"""


def test_every_way_to_index_is_checked(tmp_path):
    (tmp_path / "touch.py").write_text(PROGRAM)
    environment = os.environ | {"CONSENSUS_GYM_CHECKED": "1", "NUMBA_OPT": "0"}
    command = [sys.executable, str(tmp_path / "touch.py")]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *failures, result = done.stdout.splitlines()
    assert set(failures) == {"  in __main__.touch"}
    # The array is 2 by 20, and 16 lanes that start at 24 end at its last entry.
    ranges = [range(-20, 20), range(20), *[range(40)] * 4, *[range(25)] * 2]
    assert json.loads(result) == list(map(list, ranges))
