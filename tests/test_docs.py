"""The examples in the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import geofpca
from geofpca.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = "bayes.md", "command-line.md", "guide.md"
GUIDE = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8")
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?"


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def agrees(shown, printed):
    """Counts are exact. Other platforms may move the rest by 2%, or by one in the last digit."""
    decimals = len(shown.partition(".")[2])
    shown, printed = (float(number.replace(",", "")) for number in (shown, printed))
    return abs(shown - printed) <= bool(decimals) * max(0.02 * abs(shown), 1.01 * 10**-decimals)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = page.read_text(encoding="utf-8")
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        target = page.parent / link if link else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme] == []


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
        for line in re.findall(r"^geofpca (.*)", code.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(line)) == 0
    plt.close("all")


def test_the_guide_shows_what_its_code_prints_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: print(message)
        exec("\n".join(blocks(GUIDE, "python")), names)
    plt.close("all")
    assert [len(names[name].warnings) for name in ("first", "fit")] == [2, 0]
    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(([\w-]+\.png)\)", GUIDE))
    rest = " ".join(capsys.readouterr().out.split())
    for line in filter(None, "".join(blocks(GUIDE, "text")).splitlines()):
        words = re.split(NUMBER, " ".join(line.split()))
        found = re.search(f"({NUMBER})".join(map(re.escape, words)), rest)
        assert found, line
        assert all(map(agrees, re.findall(NUMBER, line), found.groups())), (line, found[0])
        rest = rest[found.end() :]


def test_the_guides_prose_has_only_numbers_from_its_code_and_output():
    shown = re.findall(NUMBER, "".join(blocks(GUIDE, "(?:python|text)")))
    prose = re.sub(r"```.*?```|95%", "", GUIDE, flags=re.DOTALL)
    assert set(re.findall(NUMBER, prose)) <= set(shown)
