"""The `geofpca` command."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence

from tqdm import tqdm

from geofpca.errors import DataError, DataWarning, FitWarning

from . import commands
from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The process is ours. Its libraries need no search for garbage, least of all as it ends.
        gc.freeze()
        atexit.register(gc.freeze)
    args = parse(argv)
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks a character must not lose the results over it.
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    notes: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: object) -> None:
        if issubclass(category, DataWarning | FitWarning) and str(message) not in notes:
            notes.append(str(message))
            tqdm.write(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = note  # type: ignore[assignment]
        try:
            getattr(commands, args.command)(args, notes)
        except (DataError, ImportError, OSError) as error:
            print(f"geofpca: {error}", file=sys.stderr)
            return 1
        except MemoryError:
            print(
                "geofpca: There is not enough memory for these data and options.", file=sys.stderr
            )
            return 1
        except KeyboardInterrupt:
            print("geofpca: Interrupted.", file=sys.stderr)
            return 130
    return 0
