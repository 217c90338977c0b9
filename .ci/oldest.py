"""Prints the lowest declared version of each dependency, and the tools that run the tests."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
# PyMC sets higher bounds of its own, and the ordinary run on Python 3.11 has its lowest.
for requirement in project["dependencies"] + extras["dask"] + extras["files"] + extras["sklearn"]:
    print(requirement.replace(">=", "=="))
print(*(tool for tool in extras["test"] if not tool.startswith("geofpca")), sep="\n")
