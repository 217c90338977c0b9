"""Imports run downward only, and the top floor keeps out of the others' insides."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# From the bottom. A module belongs to the longest name that it starts with.
FLOORS = [
    "core",
    "core.geometry",
    "core.likelihood",
    "core.solvers core.smoothers",
    "core.inference",
    "errors",
    "limits progress",
    "data",
    "data.tables",
    "data.container",
    "data.files",
    "data.partitions data.simulation datasets",
    "data.distributed",
    "estimation.asked",
    "estimation.prepared",
    "estimation.optimum",
    "estimation.search",
    "estimation.found",
    "estimation",
    "results",
    "fitting internal",
    "__init__",
    "plot sklearn",
    "report",
    "bayes",
    "cli",
    "__main__",
]
LEVEL = {room: level for level, rooms in enumerate(FLOORS) for room in rooms.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("geofpca."): path
    for folder in ("geofpca", "bayes")
    for path in (ROOT / folder).rglob("*.py")
}


def room(module):
    return max((name for name in LEVEL if f"{module}.".startswith(f"{name}.")), key=len)


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imports(module):
    """The modules of the package that this one imports, anywhere in it."""
    for node in nodes(module):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        start = ["geofpca", *module.split(".")][: -node.level] if getattr(node, "level", 0) else []
        start += (getattr(node, "module", None) or "").split(".")
        for alias in node.names:
            first, *parts = filter(None, [*start, *alias.name.split(".")])
            names = (".".join(parts[:k] + end) for k in (9, -1) for end in ([], ["__init__"]))
            if first == "geofpca":
                yield next(name for name in names if name in MODULES)


@pytest.mark.parametrize("module", MODULES)
def test_imports_run_downward(module):
    here = room(module)
    for other in map(room, imports(module)):
        assert other == here or LEVEL[other] < LEVEL[here], f"{module} imports {other}"


@pytest.mark.parametrize("module", [m for m in MODULES if LEVEL[room(m)] > LEVEL["__init__"]])
def test_the_top_floor_uses_only_the_named_interfaces(module):
    below = {other for other in map(room, imports(module)) if LEVEL[other] < LEVEL["__init__"]}
    assert below <= {"errors", "limits", "internal"}
    own = {node.name for node in nodes(module) if isinstance(node, ast.FunctionDef)}
    for node in nodes(module):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]:
            assert node.attr in own or ast.unparse(node.value) == "self", ast.unparse(node)


def test_estimation_has_few_loose_modules():
    assert len([module for module in MODULES if room(module) == "estimation"]) <= 3


def test_the_core_knows_only_arrays():
    for module in (name for name in MODULES if name.startswith("core.")):
        lines = (
            ast.unparse(n) for n in nodes(module) if isinstance(n, ast.Import | ast.ImportFrom)
        )
        assert not [line for line in lines if "pandas" in line or "xarray" in line], module


def test_importing_loads_no_heavy_library():
    heavy = {"pymc", "matplotlib", "dask", "sklearn"}
    code = f"import sys, geofpca; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_every_folder_is_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {f"geofpca.{m}".removesuffix(".__init__") for m in MODULES if m.endswith("__init__")}
    assert set(settings["tool"]["setuptools"]["packages"]) == folders
