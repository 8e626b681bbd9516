"""The arrays that only one kind of fit has: a system's draws, and the heterogeneous model's data and covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from spatialpyro.inference.heterogeneous.fit import CommonPart, Data, UnitCovariance
from spatialpyro.inference.mcmc.components.collection import STORED_AXES
from spatialpyro.linalg.tensors import indices, tensor
from spatialpyro.storage.group import Group

DRAW_AXES = STORED_AXES | {"acceptance_rate": ("step",)}
_DATA_AXES = {
    "y": ("unit", "period"),
    "x": ("unit", "period", "regressor"),
    "weights": ("unit", "unit_2"),
    "bounds": ("unit",),
    "lent": ("unit", "period"),
}
_COMMON_AXES = {"loadings": ("unit", "factor"), "factors": ("period", "factor"), "variances": ("factor",)}
_COVARIANCE_AXES = {
    "loadings": ("unit", "term"),
    "spatial": ("unit", "unit_2"),
    "local": ("unit", "regressor", "regressor_2"),
    "influence": ("unit", "term", "period"),
}


def read_arrays(group: Group, axes: Mapping[str, Sequence[str]], lengths: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Those of these variables that the group has. An axis that ends in ``_2`` is as long as its namesake."""
    shapes = {name: [lengths[axis.removesuffix("_2")] for axis in own] for name, own in axes.items()}
    return {name: group.numbers(name, *shape) for name, shape in shapes.items() if name in group.variables}


def _group_of(parts: Mapping[str, Tensor | None], axes: Mapping[str, Sequence[str]]) -> Group:
    group = Group()
    for name, values in parts.items():
        if values is not None:
            group.put(name, values, *axes[name])
    return group


def unit_data_group(data: Data) -> Group:
    """The heterogeneous model's data."""
    parts = {"y": data.y, "x": data.x, "weights": data.weights, "bounds": data.bounds, "lent": data.outside}
    group = _group_of(parts, _DATA_AXES)
    group.attributes["common_variance"] = data.pooled
    group.attributes["factors"] = data.factors
    if data.groups is not None:
        group.put("group_codes", data.groups, "unit")
    return group


def read_unit_data(group: Group, lengths: Mapping[str, int]) -> Data:
    """The inverse of `unit_data_group`."""
    parts = {name: tensor(values) for name, values in read_arrays(group, _DATA_AXES, lengths).items()}
    groups = None
    if "group_codes" in group.variables:
        groups = indices(group.positions("group_codes", lengths["unit"], lengths["unit"]))
    return Data(
        y=parts["y"],
        x=parts["x"],
        weights=parts["weights"],
        bounds=parts["bounds"],
        groups=groups,
        pooled=group["common_variance"],
        outside=parts.get("lent"),
        factors=group.attributes.get("factors", 0),
    )


def common_part_group(common: CommonPart) -> Group:
    """The heterogeneous model's factors."""
    return _group_of(common._asdict(), _COMMON_AXES)


def read_common_part(group: Group, lengths: Mapping[str, int]) -> CommonPart:
    """The inverse of `common_part_group`."""
    return CommonPart(**{name: tensor(values) for name, values in read_arrays(group, _COMMON_AXES, lengths).items()})


def unit_covariance_group(covariance: UnitCovariance) -> Group:
    """The factors of the heterogeneous model's covariance."""
    parts = {
        "loadings": covariance.loadings,
        "spatial": covariance.spatial,
        "local": covariance.local,
        "influence": covariance.influence,
    }
    return _group_of(parts, _COVARIANCE_AXES)


def read_unit_covariance(group: Group, lengths: Mapping[str, int]) -> UnitCovariance:
    """The inverse of `unit_covariance_group`."""
    if "influence" in group.variables:  # a posterior's has a column for each of some draws
        lengths = {**lengths, "period": group.array("influence", None, None, None).shape[-1]}
    parts = {name: tensor(values) for name, values in read_arrays(group, _COVARIANCE_AXES, lengths).items()}
    if "influence" in parts:
        return UnitCovariance(parts["loadings"], influence=parts["influence"])
    return UnitCovariance(parts["loadings"], parts["spatial"], parts["local"])
