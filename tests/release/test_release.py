"""A program written against a release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import program
import program_2
import program_3
import pytest

EXPECTED = json.loads((Path(__file__).parent / "expected.json").read_text())
EXPECTED_2 = json.loads((Path(__file__).parent / "expected_2.json").read_text())
EXPECTED_3 = json.loads((Path(__file__).parent / "expected_3.json").read_text())


def parts(expected):
    """The slow ones sample a posterior, or draw several whole reports."""
    slow = "posterior", "command_line"
    return [pytest.param(p, marks=pytest.mark.slow) if p in slow else p for p in expected]


def assert_kept(now, then, path):
    """Names may have been added. All else is as it was, to the optimiser's accuracy."""
    if isinstance(then, dict):
        for key, entry in then.items():
            assert key in now, f"{path} has lost {key}"
            assert_kept(now[key], entry, f"{path}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for ours, theirs in zip(now, then, strict=True):
            assert_kept(ours, theirs, path)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-5, abs=1e-6), path
    elif path.endswith("/progress"):
        # It now shows by default where somebody is watching, which changes no result or log.
        assert now in (then, "keyword: None"), path
    else:
        assert now == then, path


@pytest.mark.parametrize("part", parts(EXPECTED))
def test_release(part):
    assert_kept(program.run_part(part), EXPECTED[part], part)


@pytest.mark.parametrize("part", parts(EXPECTED_2))
def test_second_release(part):
    if part == "posterior_signatures":
        pytest.importorskip("pymc")
    assert_kept(program_2.run_part(part), EXPECTED_2[part], part)


@pytest.mark.parametrize("part", parts(EXPECTED_3))
def test_third_release(part):
    if part == "posterior_signatures":
        pytest.importorskip("pymc")
    assert_kept(program_3.run_part(part), EXPECTED_3[part], part)
