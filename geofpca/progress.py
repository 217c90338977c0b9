"""One line that shows how a long job is going, wherever somebody is watching."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

# In seconds: a shorter job shows nothing, and a longer one is redrawn so often.
_DELAY, _BEAT = 2.0, 0.5
# Of the outermost job: its one bar, or none if it is silent.
_BARS: ContextVar[tuple[Any, ...] | None] = ContextVar("bars", default=None)


def watched(progress: bool | None = None) -> bool:
    """As told, or else whether this is the main thread of a terminal or a notebook."""
    if progress is not None:
        return bool(progress)
    main = threading.current_thread() is threading.main_thread()
    if os.environ.get("TQDM_DISABLE") or not main or multiprocessing.parent_process():
        return False
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _beating(name: str) -> Iterator[Any]:
    """A bar that is redrawn even while one step takes long."""
    from tqdm import tqdm

    layout = "{desc} [{elapsed}]{postfix}"
    bar = tqdm(desc=name, bar_format=layout, delay=_DELAY, leave=False, disable=False, miniters=0)
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT):
            bar.update(0)

    (thread := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield (bar,)
    finally:
        done.set()
        thread.join()
        bar.close()


@contextmanager
def job(name: str, progress: bool | None = None) -> Iterator[None]:
    """Around the work, or as a decorator. Within another job it is part of that one."""
    if _BARS.get() is not None:
        yield
        return
    with _beating(name) if watched(progress) else nullcontext(()) as bars:
        token = _BARS.set(bars)
        try:
            yield
        finally:
            _BARS.reset(token)


def stage(name: str) -> None:
    """Say what the job is doing now."""
    for bar in _BARS.get() or ():
        bar.set_description_str(name, refresh=False)


def detail(text: str) -> None:
    """Say how far it has come."""
    for bar in _BARS.get() or ():
        bar.set_postfix_str(text, refresh=False)
