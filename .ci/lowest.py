"""Print pip constraints that hold each dependency at its lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if floor := re.match(r"([\w.-]+).*?[>=]=([\w.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")
