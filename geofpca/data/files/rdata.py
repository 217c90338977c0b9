"""R's own files, .rds and .RData: finding the table in them, and loading its columns."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from geofpca.errors import DataError
from geofpca.limits import check_rows

from . import rcolumns, value_labels
from .encodings import Decoder, report_guess
from .header import Request
from .rnodes import Damaged, Node
from .rstream import parse

# How far down lists are searched. Nobody keeps a table deeper, and its name grows with each level.
_MOST_LEVELS = 100
_SAVE = "Save one, with saveRDS(table, file)."


def _columns(node: Node) -> Node | None:
    """The list of columns, if this is a table."""
    if node.kind == "list" and "data.frame" in node.classes:
        return node
    # Bioconductor's DataFrame keeps them in a slot.
    if node.kind == "S4" and {"listData", "nrows"} <= node.attributes.keys():
        return own if (own := node.attributes["listData"]).kind == "list" else None
    return None


def _members(node: Node) -> Iterator[tuple[str, Node]]:
    """Those that may be or hold a table, each with the words that pick it in R."""
    if node.kind == "list":
        names = node.names if any(own.kind != "vector" for own in node.load()) else []
        uses = Counter(names)
        for k, own in enumerate(node.load()):
            if own.kind not in ("vector", "other"):
                name = names[k] if names else None
                yield f"${name}" if name and uses[name] == 1 else f"[[{k + 1}]]", own
    else:
        sign = "@" if node.kind == "S4" else "$"
        for name, own in node.attributes.items():
            if own.kind not in ("vector", "other"):
                yield sign + name, own


def _tables(content: Node, stem: str) -> tuple[dict[str, Node], dict[str, Node]]:
    """The tables that the file holds directly, and those inside its other objects."""
    if columns := _columns(content):
        return {stem: columns}, {}
    direct: dict[str, Node] = {}
    inner: dict[str, Node] = {}
    holders, seen = [("", content)], {content}
    for level in range(_MOST_LEVELS):
        members = [(name + step, own) for name, node in holders for step, own in _members(node)]
        holders = []
        for name, node in members:
            if columns := _columns(node):
                (inner if level else direct)[name.lstrip("$@")] = columns
            elif node not in seen:
                # An environment may hold itself.
                seen.add(node)
                holders.append((name, node))
    if holders and not direct and not inner:
        raise DataError(f"No data frame lies in the first {_MOST_LEVELS} levels of lists. {_SAVE}")
    return direct, inner


def _chosen(content: Node, path: Path, request: Request) -> Node:
    direct, inner = _tables(content, path.stem)
    if not (tables := direct | inner):
        raise DataError(f"{path.name} holds no data frame. {_SAVE}")
    ending = [name for name in inner if name.replace("@", "$").endswith(f"${request.sheet}")]
    if request.sheet is not None and request.sheet not in tables and len(ending) == 1:
        request = replace(request, sheet=ending[0])
    headers = {name: [*map(str, tables[name].names)] for name in request.sheets(list(tables))}
    if not (fitting := {name: tables[name] for name, own in headers.items() if request.fits(own)}):
        raise request.failure(list(headers.values()))
    # A fitted model keeps a copy of its data, which is no rival to the table beside it.
    return request.only({name: own for name, own in fitting.items() if name in direct} or fitting)


def read(path: Path, request: Request) -> pd.DataFrame:
    decoder = Decoder(request.encoding)
    chosen = _chosen(parse(path.read_bytes(), decoder), path, request)
    header, nodes = [*map(str, chosen.names)], chosen.load()
    for j in (roles := request.roles(header)):
        rcolumns.check_flat(nodes[j], header[j])
    lengths = {rcolumns.length(nodes[j]) for j in roles}
    check_rows(rows := max(lengths))
    if len(lengths) > 1:
        raise Damaged("the table's columns differ in length")

    def column(j: int) -> pd.Series:
        return pd.Series(rcolumns.loaded(nodes[j], roles.get(j) in request.times))

    def unused(j: int) -> pd.Series | None:
        rcolumns.check_flat(nodes[j], header[j])
        return column(j) if rcolumns.length(nodes[j]) == rows else None

    labels = {header[j]: rcolumns.labels(nodes[j]) for j in roles}
    used = {j: column(j) for j in roles}
    # A guess in an unused column is no reason to warn.
    guessed = set(decoder.guessed)
    table = value_labels.apply(request.table(header, used.__getitem__, unused), labels, request)
    if guessed:
        tried = request.encoding or "UTF-8"
        report_guess(table[[header[j] for j in roles]], path.name, guessed.__contains__, tried)
    return table
