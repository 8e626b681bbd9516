"""Packed files, and matrices with totals."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.errors import DataError
from spatialpyro.tables import compressed

TABLE = pd.DataFrame({"fips": ["01", "02"], "income": [1.5, 2.5]})


@pytest.mark.parametrize("name", ["t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.csv.zip", "t.dta.gz", "T.CSV.GZ"])
def test_a_packed_table_is_the_table(name, tmp_path):
    TABLE.to_stata(tmp_path / name, write_index=False) if "dta" in name else TABLE.to_csv(tmp_path / name, index=False)
    assert spp.read_table(tmp_path / name).to_dict("list") == TABLE.to_dict("list")


def test_a_bad_archive_is_named(tmp_path, monkeypatch):
    packed = gzip.compress(TABLE.to_csv().encode())
    (tmp_path / "cut.csv.gz").write_bytes(packed[:-12])
    with pytest.raises(DataError, match=r"Cannot unpack cut\.csv\.gz"):
        spp.read_table(tmp_path / "cut.csv.gz")
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for name in ("a.csv", "b.csv", "__MACOSX/._a.csv"):
            archive.writestr(name, TABLE.to_csv())
    with pytest.raises(DataError, match="holds 2 files"):
        spp.read_table(tmp_path / "two.zip")
    (tmp_path / "large.csv.gz").write_bytes(packed)
    monkeypatch.setattr(compressed, "MOST_BYTES", 10)
    with pytest.raises(DataError, match="unpacks to more than"):
        spp.read_table(tmp_path / "large.csv.gz")


@pytest.mark.parametrize("sides", ["row", "column", "row and the last column"])
def test_a_matrixs_totals_are_skipped_with_a_warning(sides, tmp_path):
    values = np.array([[0, 1, 2], [3, 0, 4], [5, 6, 0]])
    matrix = pd.DataFrame(values, list("abc"), list("abc"))
    if "row" in sides:
        matrix.loc["Total"] = matrix.sum()
    if "column" in sides:
        matrix["Sum"] = matrix.sum(axis=1)
    matrix.to_csv(tmp_path / "w.csv.gz")
    with pytest.warns(spp.SpatialWarning, match=f"totals in the last {sides}\\."):
        weights = spp.weights.read(tmp_path / "w.csv.gz")
    np.testing.assert_allclose(weights.to_sparse().toarray(), values / values.sum(1, keepdims=True))
