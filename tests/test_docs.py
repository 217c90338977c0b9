"""The examples in the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import geofpca
from geofpca.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = "bayes.md", "command-line.md"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.slow) if page.name in SLOW else page for page in PAGES],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    frame = geofpca.datasets.table("cd4")
    dates = pd.Timestamp("1985-01-01") + pd.to_timedelta((365 * frame.years).round(), "D")
    frame.assign(date=dates.dt.strftime("%d.%m.%Y")).to_csv("visits.csv", sep=";", decimal=",")
    frame.to_parquet("visits.parquet")
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^geofpca (.*)", code, re.MULTILINE):
            assert main(shlex.split(line)) == 0
