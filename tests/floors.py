"""Prints the lowest declared version of each package that users install, as pip constraints."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in project["dependencies"] + extras["io"] + extras["mpi"] + extras["plot"]:
        print("{}=={}".format(*re.fullmatch(r"([\w-]+)>=([\d.]+)", requirement).groups()))
