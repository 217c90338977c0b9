"""A fit as a DataTree and as a netCDF file. docs/saved-fits.md describes the format."""

import hashlib
import json
from dataclasses import asdict, astuple, fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import PPoly

from geofpca.core.geometry.parameters import Point
from geofpca.core.geometry.warp import Warp
from geofpca.core.inference.bias import Bias
from geofpca.core.likelihood.noise import Serial
from geofpca.data.container import LongitudinalData
from geofpca.data.source import Source
from geofpca.data.tables.timeaxis import TimeAxis
from geofpca.errors import DataError
from geofpca.estimation.choice import Choice
from geofpca.estimation.comparison import Key
from geofpca.estimation.covariates import Covariate, Encoding
from geofpca.estimation.model import Model
from geofpca.estimation.options import Options
from geofpca.estimation.problem import design_of, noise_of
from geofpca.estimation.record import Record, only_choice
from geofpca.estimation.scaling import Domain, Scaling
from geofpca.limits import MAX_FILE_BYTES

from .label_codec import from_json, to_json
from .sampling import Uncertainty, widened

FORMAT_VERSION = 2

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


def _node(variables: dict[str, Any], **settings: Any) -> xr.Dataset:
    """Arrays as variables, and everything else as one attribute of JSON."""
    copies = {name: (dims, np.array(values)) for name, (dims, values) in variables.items()}
    return xr.Dataset(copies, attrs={"settings": json.dumps(settings, default=np.generic.item)})


def _settings(node: xr.DataTree) -> dict[str, Any]:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return json.loads(
        node.attrs["settings"], object_hook=lambda d: {k: frozen(v) for k, v in d.items()}
    )


def _arrays(node: xr.DataTree) -> dict[str, Any]:
    arrays = {
        str(name): np.array(array.values, order="C") for name, array in node.data_vars.items()
    }
    return {name: a.astype(str) if a.dtype.kind in "OU" else a for name, a in arrays.items()}


def _checksum(tree: xr.DataTree) -> str:
    """Of all that loading reads, in a form that does not depend on the netCDF library."""
    digest = hashlib.sha256()
    for name, node in sorted(tree.children.items()):
        digest.update(f"{name}{node.attrs['settings']}".encode())
        for key, array in sorted(_arrays(node).items()):
            text = array.dtype.kind == "U"
            digest.update(f"{key}{array.shape}".encode())
            digest.update(
                json.dumps(array.tolist()).encode() if text else array.astype("<f8").tobytes()
            )
    return digest.hexdigest()


def _model_node(model: Model, options: Options) -> xr.Dataset:
    point, scaling, warp = model.point, model.scaling, model.design.basis.warp
    return _node(
        {
            "B": (("basis", "positive"), point.B),
            "null_functions": (("basis", "zero"), model.null_functions),
            "zeta": ("positive", point.zeta),
            "beta": ("coefficient", point.beta),
            "gamma": (("positive", "covariate"), point.gamma),
            "theta": ("shape", point.theta),
            "warp": (("part", "node"), astuple(warp) if warp else np.empty((3, 0))),
            "centre": (("power", "piece"), scaling.centre.c),
            "breaks": ("edge", scaling.centre.x),
        },
        tau=point.tau,
        penalty=model.penalty,
        smoothing=model.smoothing,
        choice=model.choice._asdict(),
        serial=model.noise.serial,
        noise_means=model.noise_means,
        t_scale=model.t_scale,
        spread=scaling.spread,
        domain=asdict(scaling.domain),
        covariates=[asdict(covariate) for covariate in scaling.encoding.covariates],
        options=asdict(options),
    )


def _model(node: xr.DataTree, version: int) -> tuple[Model, Options]:
    arrays, settings = _arrays(node), _settings(node)
    if version == 1:
        arrays |= {"null_functions": arrays["idle"], "theta": np.empty(0)}
        settings |= {"choice": {}, "serial": None, "noise_means": (1.0,), "t_scale": 1.0}
    options = Options(**settings["options"])
    domain = Domain(**settings["domain"] | {"axis": TimeAxis(**settings["domain"]["axis"])})
    encoding = Encoding(tuple(Covariate(**covariate) for covariate in settings["covariates"]))
    scaling = Scaling(
        domain, PPoly(arrays["centre"], arrays["breaks"]), settings["spread"], encoding
    )
    point = Point(
        arrays["B"],
        arrays["zeta"],
        settings["tau"],
        arrays["beta"],
        arrays["gamma"],
        arrays["theta"],
    )
    choice, serial = Choice(**settings["choice"]), settings["serial"]
    warp = Warp(*arrays["warp"]) if choice.knots == "visits" else None
    return Model(
        scaling,
        design_of(options, encoding, len(point.B), warp),
        noise_of(choice, options, scaling, warp, serial and Serial(*serial)),
        point,
        arrays["null_functions"],
        *(settings[name] for name in ("penalty", "smoothing", "noise_means", "t_scale")),
    ), options


def _data_node(data: LongitudinalData) -> xr.Dataset:
    numeric = isinstance(data.subjects.dtype, np.dtype) and data.subjects.dtype.kind in "iuf"
    variables: dict[str, Any] = {
        "label": ("subject", data.subjects if numeric else [to_json(s) for s in data.subjects]),
        "visits": ("subject", np.diff(data.offsets)),
        "times": ("observation", data.times),
        "values": ("observation", data.values),
    }
    categories = []
    for j, (name, column) in enumerate(data._covariates.items()):
        number = column.dtype.kind == "f"
        variables[f"covariate_{j}"] = "subject", column if number else column.cat.codes
        levels = None if number else [to_json(level) for level in column.cat.categories]
        categories.append([name, levels, not number and column.cat.ordered])
    return _node(
        variables,
        label_type=str(data.subjects.dtype),
        covariates=categories,
        dropped_subjects=[to_json(label) for label in data.dropped_subjects],
    )


def _data(node: xr.DataTree, record: Record, axis: TimeAxis) -> LongitudinalData:
    arrays, settings = _arrays(node), _settings(node)
    labels = arrays["label"]
    if labels.dtype.kind == "U":
        labels = pd.Series([from_json(text) for text in labels], dtype=object)
    covariates = {}
    for j, (name, levels, ordered) in enumerate(settings["covariates"]):
        column = arrays[f"covariate_{j}"]
        covariates[name] = (
            column
            if levels is None
            else pd.Categorical.from_codes(column, list(map(from_json, levels)), ordered)
        )
    subjects = pd.Index(labels, dtype=labels.dtype)
    # A fixed offset from UTC has no name to convert to, but comes back with the labels.
    subjects = subjects.infer_objects() if "UTC" in settings["label_type"] else subjects
    return LongitudinalData(
        subjects=subjects.astype(settings["label_type"]),
        offsets=np.append(0, np.cumsum(arrays["visits"])),
        times=arrays["times"],
        values=arrays["values"],
        dropped_subjects=tuple(map(from_json, settings["dropped_subjects"])),
        _axis=axis,
        _source=record.source,
        _covariates=pd.DataFrame(covariates, pd.RangeIndex(len(labels))),
    )


def to_tree(contents: Contents, overview: xr.Dataset) -> xr.DataTree:
    model, record, options, data, uncertainty = contents
    record = record if data else replace(record, by_subject={})
    facts = {f.name: getattr(record, f.name) for f in fields(record) if f.name not in _TABLES}
    facts["source"] = asdict(record.source)
    nodes = {"model": _model_node(model, options), "record": _node({}, **facts)}
    for name, dim in _TABLES.items():
        nodes[name] = _node({key: (dim, column) for key, column in getattr(record, name).items()})
    if uncertainty:
        matrices = {
            name: (("row", "column"), getattr(uncertainty, name)) for name in ("plain", "sandwich")
        }
        freedom = uncertainty.freedom if np.isfinite(uncertainty.freedom) else None
        bias = uncertainty.bias
        shift = {"shift": ("row", bias.shift)} if bias else {}
        nodes["uncertainty"] = _node(
            matrices | shift, freedom=freedom, absorbed=bias and bias.absorbed
        )
    if data:
        nodes["data"] = _data_node(data)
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
    model, options = _model(nodes["model"], found)
    tables: dict[str, Any] = {name: _arrays(nodes[name]) for name in _TABLES if name in nodes}
    facts = _settings(nodes["record"])
    facts["source"] = _source_of_format_1(facts) if found == 1 else Source(**facts["source"])
    if found == 1:
        key = Key(model.design.basis.size, model.rank, model.penalty)
        tables["choices"] = only_choice(model.choice, key, facts["cv_score"])
    record = Record(**facts | tables)
    data = _data(nodes["data"], record, model.scaling.domain.axis) if "data" in nodes else None
    uncertainty = None
    if node := nodes.get("uncertainty"):
        arrays, freedom = _arrays(node), _settings(node)["freedom"] or np.inf
        bias = Bias(arrays["shift"], _settings(node)["absorbed"]) if "shift" in arrays else None
        uncertainty = Uncertainty(
            widened(model, record.bandwidth), arrays["plain"], arrays["sandwich"], freedom, bias
        )
    return Contents(model, record, options, data, uncertainty)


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
