"""Manifests of earlier formats, rewritten as the current one. Nothing else knows of them."""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import HelmertContrasts, PolyContrasts, SumContrasts

from bayes_aplm.storage._codec import decode, encode
from bayes_aplm.storage._zones import dateutil_name

# Version 1 named each object by its class. Of two classes with one name it could save only one.
_TAGS_OF_CLASSES = {
    "AR1": "covariance.ar1",
    "Basis": "basis",
    "CAR1": "covariance.car1",
    "Clusters": "clusters",
    "CovariancePrior": "prior.covariance",
    "Design": "design",
    "Diagnostics": "diagnostics",
    "Draws": "uncertainty.draws",
    "Encoder": "encoder",
    "Exchangeable": "covariance.exchangeable",
    "Expansion": "expansion",
    "Fit": "fit",
    "FullModel": "full_model",
    "Hard": "penalty.hard",
    "Horseshoe": "prior.horseshoe",
    "Independence": "covariance.independence",
    "Lasso": "prior.lasso",
    "MCP": "penalty.mcp",
    "Normal": "uncertainty.normal",
    "Path": "path",
    "Posterior": "posterior",
    "Priors": "priors",
    "RSM": "covariance.rsm",
    "Rows": "rows",
    "SCAD": "penalty.scad",
    "Scaling": "scaling",
    "Schedule": "schedule",
    "Settings": "settings",
    "Smooth": "smooth",
    "SmoothPrior": "prior.smooth",
    "SpikeSlab": "prior.spike_slab",
    "Terms": "formula",
    "Unstructured": "covariance.unstructured",
    "Variable": "variable",
}


_CONTRASTS = SumContrasts, HelmertContrasts, PolyContrasts


def _from_version_1(node: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    if node.keys() == {"class", "fields"}:
        tag = _TAGS_OF_CLASSES[node["class"]]
        fields = {key.lstrip("_"): item for key, item in node["fields"].items()}
        if tag == "design":
            fields["term_sizes"] = {"tuple": _term_sizes(fields)}
            if rows := fields["stored_rows"]:
                rows["fields"]["columns"] = encode(_factors(fields, arrays), arrays)
        if tag in ("fit", "posterior"):
            fields["scope"] = {"tag": "scope", "fields": {"selectable": fields.pop("selectable")}}
        return {"tag": tag, "fields": fields}
    if node.keys() == {"index", "name", "dtype", "zoned"} and node.pop("zoned"):
        unit, zone = node["dtype"].removesuffix("]").split(", ", 1)
        node |= {"dtype": f"{unit}, UTC]", "zone": _zone(zone, node["index"])}
    return node


def _zone(text: str, labels: list[Any]) -> dict[str, Any]:
    """Version 1 kept the zone as it prints, and each label with its offset."""
    if name := text if text in zoneinfo.available_timezones() else dateutil_name(text):
        return {"name": name}
    stamps = (datetime.datetime.fromisoformat(label["text"][0]) for label in labels if label)
    offsets = {stamp.utcoffset() or datetime.timedelta() for stamp in stamps}
    if len(offsets) != 1:
        return {"name": "UTC"}
    return {"seconds": offsets.pop().total_seconds(), "label": None if "(" in text else text}


def _term_sizes(design: dict[str, Any]) -> list[int]:
    """Version 1 has only the columns' names. A term ends with those that name all its variables."""
    formula = design["encoder"]["fields"]["terms"]["fields"]
    columns = design["names"]["tuple"][formula["intercept"] :]
    terms = [[v["fields"]["name"] for v in term["tuple"]] for term in formula["linear"]["tuple"]]
    return sizes_from_names(columns, terms)


def sizes_from_names(columns: list[str], terms: list[list[str]]) -> list[int]:
    """How many of the consecutive `columns` belong to each term, given as its variables' names."""
    sizes, start, level = [], 0, r"(\[(?:(?!\]:).)*\])?"
    for variables in terms:
        pattern = re.compile(":".join(re.escape(name) + level for name in variables), re.DOTALL)
        own = (k for k in range(start, len(columns)) if pattern.fullmatch(columns[k]))
        stop = next(own, start)
        while stop < len(columns) and pattern.fullmatch(columns[stop]):
            stop += 1
        sizes.append(stop - start)
        start = stop
    return sizes


def _factors(design: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """The (codes, levels) of each factor, which version 1 holds only as its coded columns."""
    x, found = decode(design["stored_rows"]["fields"]["x"], arrays), {}
    for name, levels in decode(design["encoder"]["fields"]["levels"], arrays).items():
        own = re.compile(rf"{re.escape(name)}\[(?:T\.)?((?:(?!\]:).)*)\]", re.DOTALL)
        labels = {
            k: hit[1] for k, n in enumerate(design["names"]["tuple"]) if (hit := own.fullmatch(n))
        }
        codings = [np.equal.outer(list(map(str, levels)), list(labels.values()))]
        codings += [kind().get_coding_matrix(levels) for kind in _CONTRASTS]
        column = re.sub(r"^(?:C|factor|as\.factor)\(`?(.+?)`?[,)].*", r"\1", name)
        for coding in (np.asarray(c, float) for c in codings if c.shape[1] == len(labels) > 0):
            same = np.isclose(x[:, None, list(labels)], coding).all(axis=2)
            if (same.sum(axis=1) == 1).all():
                found[column] = same.argmax(axis=1).astype(np.int32), levels
    return found


def _from_version_2(node: dict[str, Any]) -> dict[str, Any]:
    """The response's centre and scale belong to its family, which was always Gaussian."""
    if node.get("tag") == "design":
        scaling = node["fields"]["scaling"]["fields"]
        own = {"centre": scaling.pop("y_center"), "scale": scaling.pop("y_scale")}
        node["fields"]["family"] = {"tag": "family.gaussian", "fields": own}
    return node


def _from_version_3(node: dict[str, Any]) -> dict[str, Any]:
    """Spike-and-slab had no heredity, a note was its text, and families had other fields."""
    match node:
        case {"tag": "prior.spike_slab", "fields": fields}:
            fields["heredity"] = False
        case {"tag": "design" | "fit" | "posterior", "fields": {"notes": notes}}:
            own = ({"kind": "saved", "finding": text, "category": None} for text in notes["tuple"])
            notes["tuple"] = [{"tag": "note", "fields": fields} for fields in own]
        case {"tag": "family.binomial", "fields": fields}:
            fields["link"] = "probit" if fields.pop("probit") else "logit"
        case {"tag": "family.negative_binomial", "fields": fields}:
            if fields.pop("estimated"):
                fields["alpha"], fields["estimate"] = None, fields["alpha"]
    return node


_NO_TUPLE: dict[str, Any] = {"tuple": []}
_NO_DICT: dict[str, Any] = {"dict": []}
_BIC = {"tag": "criterion", "fields": {"kind": "bic", "name": "BIC", "folds": 5, "seed": 0}}
_LINKED = "binomial", "poisson", "negative_binomial", "gamma"
# By tag, what a file before version 5 means when it lacks a field.
_ABSENT_FIELDS: dict[str, dict[str, Any]] = {
    "basis": {"chosen": ""},
    "calibration": {
        "trends": _NO_TUPLE,
        "least": 1.0,
        "by_sandwich": True,
        "missing": None,
        "imputations": 1,
        "doubt": 1.0,
    },
    "clusters": dict.fromkeys(["weight", "level", "unit", "sampling", "item"]),
    "design": {
        "rests_on_one": False,
        "covariance_choice": "",
        "modifiers": _NO_TUPLE,
        "two_valued": _NO_DICT,
        "products": _NO_TUPLE,
        "n_outer": 0,
        "noun": {"tuple": ["subject", "subjects"]},
        "imputation": None,
        "fixed_effects": None,
    },
    "diagnostics": {"sampler": "nuts"},
    "encoder": {"aliases": _NO_DICT, "averaged": _NO_DICT},
    "expansion": {"choices": _NO_TUPLE},
    "family.gaussian": {"firth": False, "skewed": False},
    **{f"family.{name}": {"skewed": False} for name in _LINKED},
    "imputation": {"auxiliary": _NO_TUPLE, "reason": ""},
    "imputed": {"weights": _NO_DICT},
    "finding": {"checked": True, "named": ""},
    "fit": dict.fromkeys(["calibration", "statistics", "snapshot", "nesting", "theta_spread"]),
    "formula": {"offsets": _NO_TUPLE, "absorbed": 0},
    "full_model": {"selected": None},
    "note": {"remedy": "", "terms": _NO_TUPLE, "named": ""},
    "path": {"deviance": None, "scores": None},
    "posterior": dict.fromkeys(["calibration", "recoding", "levels", "latent"])
    | {"trends": _NO_DICT, "variables": _NO_DICT, "tune": 400, "target_accept": 0.9},
    "priors": {"smoother": "penalised"},
    "prior.covariance": {"ratio_spread": 1.0},
    "rows": {"columns": _NO_DICT} | dict.fromkeys(["offset", "trials", "jacobian", "imputed"]),
    "schedule": {
        "visits": _NO_TUPLE,
        "step": 0.0,
        "centre": 0.0,
        "spread": 1.0,
        "weights": "",
        "weight_unit": 1.0,
        "variance_by": "",
        "levels": _NO_TUPLE,
        "nested_in": "",
        "limits": {"tuple": [0.0, 1.0]},
        "sampling": "",
        "worth": 0.0,
        "grid": _NO_TUPLE,
        "level_spread": 0.0,
        "crossed_with": "",
        "items": 0,
    },
    "scope": {"whole": False, "kept_parts": _NO_TUPLE},
    "settings": {
        "trust": True,
        "model": None,
        "wide": False,
        "weights": _NO_DICT,
        "criterion": _BIC,
        "debiased": False,
    },
    "smooth": {"by": None},
    "uncertainty.draws": {"heavy_tails": False, "imputed_theta": None},
    "uncertainty.normal": dict.fromkeys(
        ["unseen", "support", "model", "floor", "between", "overlap"]
    )
    | {"curve_freedom": _NO_DICT},
    "unpenalised": {"coefficients": None},
    "variable": {"code": None},
}
_EARLIER = "an earlier release saved this result. Fit it again."
_NOT_CHECKED = {
    "tag": "finding",
    "fields": {"concern": False, "text": _EARLIER, "checked": False, "named": ""},
}
_NAMES_ROWS = re.compile(
    r"events (in the|where)|has no data between|^Values of|as from time|, such as .+, (have|appear)"
)


def _from_version_4(node: dict[str, Any]) -> dict[str, Any]:
    """Fields could be absent, a note named rows in its finding, and a saved penalty had a table."""
    if "tag" in node:
        node["fields"] = _ABSENT_FIELDS.get(node["tag"], {}) | node["fields"]
    match node:
        case {"tag": "note", "fields": fields}:
            fields.pop("figures", None)  # its words hold them
            if _NAMES_ROWS.search(fields["finding"]):
                fields["named"] = fields["finding"]
                fields["finding"] = "A finding that names some rows is left out."
        case {"tag": "calibration", "fields": {"missing": None} as fields}:
            fields["missing"] = 0.0
        case {"tag": "uncertainty.draws", "fields": {"imputed_theta": None} as fields}:
            fields["imputed_theta"] = encode(np.empty((0, 0)), {})
        case {"tag": "expansion", "fields": fields}:
            fields.pop("swings", None)  # they served only a warning
        case {"tag": "design", "fields": fields}:
            fields["two_valued"] = fields["two_valued"] or _NO_DICT
            schedule = fields["schedule"]["fields"]
            cells = fields["n_clusters"] * len(schedule["shared_times"]["tuple"])
            if fields["time"] and 2 * fields["n_clusters"] <= cells <= 2 * fields["n_rows"]:
                schedule["grid"] = schedule["shared_times"]  # most subjects have most visits
        case {"tag": "fit", "fields": fields}:
            fields["nesting"] = fields["nesting"] or _NOT_CHECKED
            fields["snapshot"] = fields["snapshot"] or _own_snapshot(fields)
        case {"tag": "penalty.saved", "fields": fields}:
            del fields["corners"]
    return node


def _own_snapshot(fit: dict[str, Any]) -> dict[str, Any] | None:
    """Before version 2, a fit without rows kept no full model. One without a penalty is its own."""
    expansion, settings = fit["expansion"]["fields"], fit["settings"]["fields"]
    if expansion["design"]["fields"]["stored_rows"] or settings["penalty"] or settings["model"]:
        return None
    fields = {"bases": expansion["bases"], "normal": fit["uncertainty"]}
    fields |= dict.fromkeys(["tests", "likelihood", "coefficients"])
    return {"tag": "unpenalised", "fields": fields}


FORMAT_VERSION = 5


def _applied(step: Callable[[Any], Any], node: Any) -> Any:
    """`node` with a step applied to each of its dictionaries, the innermost first."""
    if isinstance(node, list):
        return [_applied(step, item) for item in node]
    if isinstance(node, dict):
        return step({key: _applied(step, item) for key, item in node.items()})
    return node


def migrate(manifest: Any, version: int, arrays: dict[str, Any]) -> Any:
    """A manifest of `version` in the current format. It may add to the file's `arrays`."""
    first = partial(_from_version_1, arrays=arrays)
    for step in (first, _from_version_2, _from_version_3, _from_version_4)[version - 1 :]:
        manifest = _applied(step, manifest)
    return manifest
