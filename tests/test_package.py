"""The package's version, and its advice on extras."""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from geofpca.errors import require

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_the_citation_has_the_packages_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (.*)", citation, re.MULTILINE) == [PROJECT["version"]]


@pytest.mark.parametrize("extra", ["bayes", "dask", "files", "sklearn"])
def test_the_hint_for_an_extra_names_its_requirements_and_needs_no_checkout(extra, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my tools/python")
    with pytest.raises(ImportError, match=f"needs not_installed .* extra '{extra}'") as caught:
        require("not_installed", extra)
    words = shlex.split(str(caught.value).partition("run: ")[2])
    assert words[:4] == ["/my tools/python", "-m", "pip", "install"]
    declared = PROJECT["optional-dependencies"][extra]
    assert set(map(Requirement, words[4:])) == set(map(Requirement, declared))
