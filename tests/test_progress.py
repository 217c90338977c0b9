"""Long jobs show their progress to somebody who watches, and to nobody else."""

import io
import sys
import threading
import time

import helpers
import pytest

import geofpca
from geofpca import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    """What a job writes to that stream, if it lasts until the line has been drawn."""
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_BEAT", 0.001)

    def run(work, stream):
        monkeypatch.setattr(sys, "stderr", stream)
        work()
        return stream.getvalue()

    return run


def fitting(**options):
    return lambda: geofpca.fit(helpers.sample(n=30), n_basis=3, n_components=1, **options)


def test_it_shows_in_a_terminal_and_not_in_a_pipe_unless_told(shown, monkeypatch):
    assert "Fitting [" in shown(fitting(), Terminal())
    assert "Predicting [" in shown(lambda: fitting()().predict(), Terminal())
    assert "Fitting [" in shown(fitting(progress=True), io.StringIO())
    assert not shown(fitting(), io.StringIO())
    assert not shown(fitting(progress=False), Terminal())
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not shown(fitting(), Terminal())


@pytest.mark.usefixtures("deadline")
def test_the_line_is_redrawn_during_one_long_step_and_ends_with_an_interrupt(shown):
    def work():
        with progress.job("Waiting"):
            geofpca.fit(helpers.sample(n=60))
            while (
                "best so far" not in sys.stderr.getvalue() or "all 60" not in sys.stderr.getvalue()
            ):
                time.sleep(0.01)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        shown(work, Terminal())
    assert not [own for own in threading.enumerate() if "beat" in own.name]
