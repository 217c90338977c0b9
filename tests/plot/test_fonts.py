"""Labels in scripts that matplotlib's own fonts lack."""

import io
import pickle
from pathlib import Path

import helpers
import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import geofpca
from geofpca import plot
from geofpca.cli import main


@pytest.fixture(autouse=True)
def system_fonts(monkeypatch):
    """The paths of a machine's fonts. It starts with none but matplotlib's own."""
    manager, own, paths = font_manager.fontManager, matplotlib.get_data_path(), []
    bundled = [font for font in manager.ttflist if Path(font.fname).is_relative_to(own)]
    monkeypatch.setattr(manager, "ttflist", bundled)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    yield paths
    manager._findfont_cached.cache_clear()


def font_with(letter, folder):
    pen, name = TTGlyphPen(None), f"Only {ord(letter)}"
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    glyphs, font = dict.fromkeys([".notdef", "letter"], pen.glyph()), FontBuilder(1000)
    font.setupGlyphOrder([*glyphs])
    font.setupCharacterMap({ord(letter): "letter"})
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (900, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": name, "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path := str(folder / f"{name}.ttf"))
    return path


def test_the_advice_to_install_a_font_works_in_labels_ticks_and_legends(system_fonts, tmp_path):
    frame = helpers.two_outcomes(n=50).replace({"outcome": {"a": "中 é", "b": "文中"}})
    data = geofpca.LongitudinalData.from_frame(frame, outcome="outcome")
    fit, settings = geofpca.fit(data, n_basis=3, n_components=2), dict(matplotlib.rcParams)
    with pytest.warns(geofpca.DataWarning, match="No installed font has the CJK") as caught:
        plot.mean(fit)
    assert len(caught) == 1

    (broken := tmp_path / "Broken.ttf").write_text("not a font")
    system_fonts += [str(broken), font_with("中", tmp_path), font_with("文", tmp_path)]
    for draw in (plot.mean, plot.covariance, plot.outcome_shares):
        # Matplotlib warns of each letter that it cannot draw, which would fail the test.
        draw(fit).figure.savefig(io.BytesIO())
    assert plot.mean(fit, outcome="中 é").yaxis.label.get_fontfamily()[1:] == ["Only 20013"]
    assert dict(matplotlib.rcParams) == settings


def test_a_report_says_once_that_there_is_no_font(tmp_path, capsys):
    frame = helpers.table(n=40).rename(columns={"value": "中", "time": "天"})
    frame.to_csv(file := tmp_path / "visits.csv", index=False)
    words = "--value 中 --time 天 --n-basis 2 --n-components 1 --subject-tables none"
    assert main(["fit", str(file), "--out", str(tmp_path / "out"), *words.split()]) == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert capsys.readouterr().err.count("No installed font") == 1
    assert page.count("No installed font") == 1


def test_plots_can_still_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(plot.mean)) is plot.mean
