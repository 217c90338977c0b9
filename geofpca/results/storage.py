"""A fit as a DataTree and as a netCDF file. docs/saved-fits.md describes the format."""

import hashlib
import json
from dataclasses import asdict, fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geofpca.core.inference.bias import Bias
from geofpca.data.container import LongitudinalData
from geofpca.data.details import DETAILS, TRAITS
from geofpca.data.source import Source
from geofpca.data.tables.timeaxis import TimeAxis
from geofpca.errors import DataError
from geofpca.estimation.asked.options import Options
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.record import Record, only_choice
from geofpca.limits import MAX_FILE_BYTES

from . import digest, saved_model
from .digest import Digest
from .effects import Effect
from .label_codec import from_json, to_json
from .nodes import arrays_of, as_node, settings_of
from .sampling import Uncertainty, widened

FORMAT_VERSION = 4

_TABLES = {
    "selection": "candidate",
    "trace": "iteration",
    "by_subject": "subject",
    "choices": "choice",
}


class Contents(NamedTuple):
    model: Model
    record: Record
    options: Options
    data: LongitudinalData | None
    uncertainty: Uncertainty | None
    effects: tuple[Effect, ...] | None
    digest: Digest | None  # in place of the data


def _checksum(tree: xr.DataTree) -> str:
    """Of all that loading reads, in a form that does not depend on the netCDF library."""
    checksum = hashlib.sha256()
    for name, node in sorted(tree.children.items()):
        checksum.update(f"{name}{node.attrs['settings']}".encode())
        for key, array in sorted(arrays_of(node).items()):
            text = array.dtype.kind == "U"
            checksum.update(f"{key}{array.shape}".encode())
            checksum.update(
                json.dumps(array.tolist()).encode() if text else array.astype("<f8").tobytes()
            )
    return checksum.hexdigest()


def _packed(table: pd.DataFrame | None, stem: str, dim: str) -> tuple[dict[str, Any], list[Any]]:
    """Covariates as numbers or codes, and each one's name and categories."""
    variables, categories = {}, []
    for j, (name, column) in enumerate(() if table is None else table.items()):
        number = column.dtype.kind == "f"
        variables[f"{stem}_{j}"] = dim, (column if number else column.cat.codes).to_numpy()
        levels = None if number else [to_json(level) for level in column.cat.categories]
        categories.append([name, levels, not number and column.cat.ordered])
    return variables, categories


def _unpacked(arrays: dict[str, Any], categories: Any, stem: str) -> dict[str, Any]:
    return {
        name: arrays[f"{stem}_{j}"]
        if levels is None
        else pd.Categorical.from_codes(arrays[f"{stem}_{j}"], [*map(from_json, levels)], ordered)
        for j, (name, levels, ordered) in enumerate(categories)
    }


def _data_node(data: LongitudinalData) -> xr.Dataset:
    numeric = isinstance(data.subjects.dtype, np.dtype) and data.subjects.dtype.kind in "iuf"
    variables: dict[str, Any] = {
        "label": ("subject", data.subjects if numeric else [to_json(s) for s in data.subjects]),
        "visits": ("subject", np.diff(data.offsets)),
        "times": ("observation", data.times),
        "values": ("observation", data.values),
    }
    if data._kinds is not None:
        variables["kinds"] = "observation", data._kinds
    variables |= {role: ("observation", own) for role, own in data._details.items()}
    variables |= {role: ("subject", own) for role, own in data._traits.items()}
    columns, categories = _packed(data._covariates, "covariate", "subject")
    by_visit, changing = _packed(data._visit_covariates, "visit_covariate", "observation")
    return as_node(
        variables | columns | by_visit,
        label_type=str(data.subjects.dtype),
        outcomes=data.outcomes,
        covariates=categories,
        visit_covariates=changing,
        dropped_subjects=[to_json(label) for label in data.dropped_subjects],
    )


def _data(node: xr.DataTree, record: Record, axis: TimeAxis) -> LongitudinalData:
    arrays, settings = arrays_of(node), settings_of(node)
    labels = arrays["label"]
    if labels.dtype.kind == "U":
        labels = pd.Series([from_json(text) for text in labels], dtype=object)
    covariates = _unpacked(arrays, settings["covariates"], "covariate")
    changing = _unpacked(arrays, settings.get("visit_covariates", ()), "visit_covariate")
    subjects = pd.Index(labels, dtype=labels.dtype)
    # A fixed offset from UTC has no name to convert to, but comes back with the labels.
    subjects = subjects.infer_objects() if "UTC" in settings["label_type"] else subjects
    return LongitudinalData(
        subjects=subjects.astype(settings["label_type"]),
        offsets=np.append(0, np.cumsum(arrays["visits"])),
        times=arrays["times"],
        values=arrays["values"],
        dropped_subjects=tuple(map(from_json, settings["dropped_subjects"])),
        _outcomes=settings.get("outcomes", ()),
        _kinds=arrays.get("kinds"),
        _details={role: arrays[role] for role in DETAILS if role in arrays},
        _traits={role: arrays[role] for role in (*TRAITS, "censored_as") if role in arrays},
        _visit_covariates=pd.DataFrame(changing) if changing else None,
        _axis=axis,
        _source=record.source,
        _covariates=pd.DataFrame(covariates, pd.RangeIndex(len(labels))),
    )


def to_tree(contents: Contents, overview: xr.Dataset) -> xr.DataTree:
    model, record, options, data, uncertainty, effects, remembered = contents
    record = record if data else replace(record, by_subject={})
    facts = {f.name: getattr(record, f.name) for f in fields(record) if f.name not in _TABLES}
    facts["source"] = asdict(record.source)
    nodes = {**saved_model.to_nodes(model, options), "record": as_node({}, **facts)}
    for name, dim in _TABLES.items():
        nodes[name] = as_node({key: (dim, column) for key, column in getattr(record, name).items()})
    if uncertainty:
        matrices = {
            name: (("row", "column"), getattr(uncertainty, name)) for name in ("plain", "sandwich")
        }
        freedom = uncertainty.freedom if np.isfinite(uncertainty.freedom) else None
        bias = uncertainty.bias
        shift = {"shift": ("row", bias.shift)} if bias else {}
        nodes["uncertainty"] = as_node(
            matrices | shift,
            freedom=freedom,
            absorbed=bias and bias.absorbed,
            effective_size=uncertainty.effective_size,
        )
    if effects:
        columns = zip(Effect._fields, zip(*effects, strict=True), strict=True)
        nodes["effects"] = as_node({name: ("effect", np.array(own)) for name, own in columns})
    if data:
        nodes["data"] = _data_node(data)
    if remembered:
        nodes["digest"] = digest.to_node(remembered)
    tree = xr.DataTree.from_dict({"/": overview, **nodes})
    tree.attrs = {
        "format_version": FORMAT_VERSION,
        "geofpca_version": version("geofpca"),
        "checksum": _checksum(tree),
    }
    return tree


def _source_of_format_1(facts: dict[str, Any]) -> Source:
    """Takes the entries that a source has since replaced out of `facts`."""
    missing, wide = facts.pop("reading")
    subject, time, value = facts.pop("names")
    source = Source(subject, time, value, {"missing": missing, "wide": wide})
    return source.losing([{"incomplete": facts.pop("n_dropped")}])


def _from_tree(tree: xr.DataTree, name: str) -> Contents:
    if "format_version" not in tree.attrs or "geofpca_version" not in tree.attrs:
        raise DataError(f"{name} is a netCDF file, but not a saved fit.")
    if (found := tree.attrs["format_version"]) > FORMAT_VERSION:
        raise DataError(
            f"{name} has format {found}, from geofpca {tree.attrs['geofpca_version']}, and this "
            f"version reads up to format {FORMAT_VERSION}. Upgrade geofpca."
        )
    if sum(node.nbytes for node in tree.children.values()) > 4 * MAX_FILE_BYTES:
        raise DataError(f"{name} is damaged: it claims to hold more than any fit can.")
    if _checksum(tree.load()) != tree.attrs["checksum"]:
        raise DataError(f"{name} is damaged: its contents do not match their checksum.")
    nodes = tree.children
    model, options = saved_model.from_nodes(nodes, found)
    tables: dict[str, Any] = {name: arrays_of(nodes[name]) for name in _TABLES if name in nodes}
    facts = settings_of(nodes["record"])
    facts["source"] = _source_of_format_1(facts) if found == 1 else Source(**facts["source"])
    if found == 1:
        tables["choices"] = only_choice(model, facts["cv_score"])
    tables["choices"].setdefault("shrinkage", np.zeros(len(tables["choices"]["reason"])))
    record = Record(**facts | tables)
    data = _data(nodes["data"], record, model.scaling.domain.axis) if "data" in nodes else None
    uncertainty = None
    if node := nodes.get("uncertainty"):
        arrays, freedom = arrays_of(node), settings_of(node)["freedom"] or np.inf
        bias = Bias(arrays["shift"], settings_of(node)["absorbed"]) if "shift" in arrays else None
        uncertainty = Uncertainty(
            widened(model, record.bandwidth),
            arrays["plain"],
            arrays["sandwich"],
            freedom,
            bias,
            settings_of(node).get("effective_size"),
        )
    effects = None
    if node := nodes.get("effects"):
        effects = tuple(map(Effect, *(arrays_of(node)[name].tolist() for name in Effect._fields)))
    remembered = digest.from_node(nodes["digest"]) if "digest" in nodes else None
    return Contents(model, record, options, data, uncertainty, effects, remembered)


def read(path: Path) -> Contents:
    if not (path := path.expanduser()).is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(
            path, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            return _from_tree(tree, path.name)
    except (DataError, PermissionError):
        raise
    except Exception as error:
        # HDF5 reports damage in many ways, depending on where it is.
        raise DataError(f"{path.name} is damaged, or is not a saved fit ({error}).") from error
