"""Compressed files and streams, as the plain file that they hold."""

import bz2
import gzip
import lzma
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from geofpca.errors import DataError, listing, option
from geofpca.limits import check_bytes

_COMPRESSORS: dict[bytes, tuple[str, Callable[[Path], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
    b"\xfd7zXZ\x00": ("xz", lzma.open),
}
# Office files are zip archives too.
_OFFICE = {"[Content_Types].xml", "mimetype"}
_MOST_LAYERS = 3


def _copy(stream: IO[bytes], target: Path, name: str) -> Path:
    target.parent.mkdir(parents=True)
    with target.open("wb") as file:
        while chunk := stream.read(2**22):
            file.write(chunk)
            check_bytes(file.tell(), f"{name}, unpacked,")
    return target


def _member(archive: zipfile.ZipFile, name: str, sheet: str | int | None) -> str:
    files = [
        item.filename
        for item in archive.infolist()
        if not item.is_dir()
        and not any(
            part.startswith((".", "__MACOSX")) for part in PurePosixPath(item.filename).parts
        )
    ]
    if len(files) == 1:
        return files[0]
    if sheet not in files:
        choice = f" Choose one, such as {option('sheet', files[0])}." if files else ""
        raise DataError(f"{name} holds {listing(files) or 'no file'}.{choice}")
    return str(sheet)


def _peel(path: Path, folder: Path, sheet: str | int | None) -> tuple[Path, Any] | None:
    """What is inside one layer of compression, and `sheet` unless it has been used up."""
    with path.open("rb") as file:
        start = file.read(10)
    kind, opener = next((v for k, v in _COMPRESSORS.items() if start.startswith(k)), ("zip", None))
    try:
        if opener:
            with opener(path) as stream:
                inner = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
                return _copy(stream, folder / inner, path.name), sheet
        if not start.startswith(b"PK") or not zipfile.is_zipfile(path):
            if start.startswith(b"PK\x03\x04"):
                raise DataError(
                    f"{path.name} cannot be read as a spreadsheet or a zip archive: it is damaged "
                    "or cut short. Copy or save it again."
                )
            return None
        with zipfile.ZipFile(path) as archive:
            if _OFFICE & set(archive.namelist()):
                check_bytes(sum(i.file_size for i in archive.infolist()), f"{path.name}, unpacked,")
                return None
            member = _member(archive, path.name, sheet)
            if archive.getinfo(member).flag_bits & 1:
                raise DataError(f"{path.name} needs a password. Unpack it first.")
            # A member may have a name that no file can have here, so only its ending is used.
            ending = "".join(re.findall(r"(?:\.[A-Za-z0-9]{1,9}){1,2}\Z", member))
            inner = (path.name.partition(".")[0][:100] or "data") + ending
            with archive.open(member) as stream:
                target = _copy(stream, folder / inner, path.name)
            return target, None if member == sheet else sheet
    except NotImplementedError as error:
        raise DataError(
            f"{path.name} cannot be unpacked here ({error}). Unpack it first."
        ) from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None):
            raise
        raise DataError(f"{path.name} is a damaged {kind} file: {error}.") from None


@contextmanager
def unpacked(path: Path, sheet: str | int | None) -> Iterator[tuple[Path, str | int | None]]:
    """A file or folder that can be read in place. "-" is standard input."""
    piped = str(path) == "-"
    if not piped and not path.exists():
        raise DataError(f"There is no file {str(path)!r}.")
    if not piped and path.is_dir():
        yield path, sheet
        return
    with ExitStack() as stack:
        # Private to this user, and gone when the reading is over.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="geofpca-")))
        if piped or not path.is_file():
            stream = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
            path = _copy(stream, folder / "stream" / "the input", "The input")
        check_bytes(path.stat().st_size, path.name)
        for layer in range(_MOST_LAYERS):
            if not (inner := _peel(path, folder / str(layer), sheet)):
                break
            path, sheet = inner
        yield path, sheet
