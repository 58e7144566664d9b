"""Running MATLAB code in GNU Octave."""

import shutil
import subprocess

import pytest

OCTAVE = shutil.which("octave-cli")
needs_octave = pytest.mark.skipif(OCTAVE is None, reason="GNU Octave is not installed")


def run_octave(lines, folder, script):
    """Run these lines in `folder`, with the function in the file `script` at hand."""
    program = "\n".join([f"addpath('{script.parent}');", *lines])
    command = [OCTAVE, "--norc", "--no-history", "--eval", program]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
