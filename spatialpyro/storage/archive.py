"""The parts of a result's file that all kinds of fit share: estimates, labels and matrices."""

from __future__ import annotations

import pandas as pd

from spatialpyro.fitted.structure import Structure
from spatialpyro.formulas.specification import Specification
from spatialpyro.report.labels import flat_names
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import index_group, read_index
from spatialpyro.storage.matrices import MatrixReader, MatrixWriter
from spatialpyro.storage.specification import read_specification, specification_group
from spatialpyro.storage.structure import read_structure, structure_group


def _labels_name(dimension: str) -> str:
    """The group of a dimension's labels. xarray refuses a group that is named like a coordinate above it."""
    return f"of_{dimension}"


class ArchiveWriter:
    """Builds the root group of a result."""

    def __init__(self, kind: str) -> None:
        self.root = Group({"result": kind}, groups={"labels": Group()})
        self.matrices = MatrixWriter()

    def put_labels(self, dimension: str, index: pd.Index) -> None:
        """The labels along one of the root's dimensions."""
        self.root.groups["labels"].groups[_labels_name(dimension)] = index_group(index)

    def put_series(self, name: str, series: pd.Series, dimension: str) -> None:
        """A short variable with its labels, which also stand beside it as text, for xarray."""
        self.root.put(name, series.to_numpy(), dimension)
        self.root.put_text(dimension, flat_names(series.index), dimension)
        self.put_labels(dimension, series.index)

    def put_rows(self, name: str, series: pd.Series) -> None:
        """A variable with one value for each of the sample's rows, and their labels."""
        self.root.put(name, series.to_numpy(), "row")
        self.put_labels("row", series.index)

    def put_specification(self, specification: Specification) -> None:
        """See `specification_group`."""
        self.root.groups["specification"] = specification_group(specification, self.matrices)

    def put_structure(self, structure: Structure) -> None:
        """See `structure_group`."""
        self.root.groups["reduced_form"] = structure_group(structure, self.matrices)

    def finished(self) -> Group:
        """The root, with every matrix to which it refers."""
        self.root.put_list("matrices", self.matrices.groups)
        return self.root


class ArchiveReader:
    """Reads what an `ArchiveWriter` built."""

    def __init__(self, root: Group) -> None:
        self.root = root
        self.matrices = MatrixReader(root.members("matrices"))
        self._labels: dict[str, pd.Index] = {}

    def labels(self, dimension: str) -> pd.Index:
        """The labels along one of the root's dimensions."""
        if dimension not in self._labels:
            self._labels[dimension] = read_index(self.root.group("labels").group(_labels_name(dimension)))
        return self._labels[dimension]

    def series(self, name: str, dimension: str, title: str | None = None) -> pd.Series:
        """A variable with its labels."""
        labels = self.labels(dimension)
        return pd.Series(self.root.array(name, len(labels)), labels, name=title)

    def specification(self) -> Specification:
        """See `read_specification`."""
        return read_specification(self.root.group("specification"), self.matrices)

    def structure(self) -> Structure:
        """See `read_structure`."""
        coefficients = len(self.labels("coefficient"))
        return read_structure(self.root.group("reduced_form"), self.matrices, self.labels("row"), coefficients)
