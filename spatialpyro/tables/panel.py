"""A table whose rows are identified by unit and period."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, some, suggestion
from spatialpyro.options import as_list
from spatialpyro.tables.columns import plain_columns
from spatialpyro.tables.completion import filled
from spatialpyro.tables.ids import PART_SEPARATOR, id_texts, one_spelling
from spatialpyro.tables.periods import time_steps
from spatialpyro.tables.rows import named_rows


@checked
class Panel:
    """A balanced or unbalanced panel or, without ``time``, a cross-section.

    Args:
        frame: A pandas, polars or Arrow table with one row per unit and period. It is copied, and never changed.
        unit: The column (or index level) of ids, by which rows are matched to weights. Several columns make ids such
            as ``"US/Ohio"``, which tuples in the weights match.
        time: The column of periods: numbers, dates, quarters such as ``"2010Q3"``, or an ordered categorical.

    Attributes:
        frame: The rows, sorted by period and then by unit.
        units: The distinct ids, sorted.
        periods: The distinct periods in order of time, or None for a cross-section.

    Example:
        >>> spp.Panel(pd.DataFrame({"firm": [1, 1, 2], "year": [2001, 2002, 2001]}), unit="firm", time="year")
        <Panel: 2 units, 2 periods, 3 rows, unbalanced>
    """

    def __init__(self, frame: pd.DataFrame, unit: str | list[str], time: str | None = None) -> None:
        parts = list(unit) if isinstance(unit, list) else [unit]
        if not parts or isinstance(time, list):
            raise DataError(
                "unit takes one column or a list of them, and time one column. Combine year and quarter in one."
            )
        frame = _checked(frame, parts if time is None else [*parts, time])
        unit = parts[0] if len(parts) == 1 else PART_SEPARATOR.join(map(str, parts))
        if len(parts) > 1:
            frame = _with_joint_ids(frame, parts, unit)
        keys = [unit] if time is None else [unit, time]
        self.unit = unit
        self.time = time

        ids = frame[unit]
        ids = ids.astype(ids.cat.categories.dtype) if isinstance(ids.dtype, pd.CategoricalDtype) else ids
        if ids.dtype == object and pd.api.types.infer_dtype(ids).startswith("mixed-integer"):
            examples = {type(value): value for value in ids}.values()
            raise DataError(f"Column {unit!r} mixes types, such as {some(examples)}. Convert all ids to one type.")
        unit_codes, units = pd.factorize(ids, sort=True)
        self.units: pd.Index = pd.Index(units, tupleize_cols=False).rename(None)

        self.periods: pd.Index | None = None
        period_codes = np.zeros(len(frame), dtype=np.int64)
        self._steps = np.zeros(1, dtype=np.int64)
        if time is not None:
            period_codes, labels = pd.factorize(frame[time])
            steps = time_steps(labels, time)
            by_time = np.argsort(steps)
            self.periods = labels[by_time]
            self._steps = steps[by_time]
            period_codes = np.argsort(by_time)[period_codes]

        cells = period_codes * len(self.units) + unit_codes
        order = np.argsort(cells, kind="stable")
        repeated = order[1:][np.diff(cells[order]) == 0]
        if len(repeated):
            shown = frame[keys].iloc[repeated].drop_duplicates().itertuples(index=False, name=None)
            cure = "Pass time= if this is a panel." if time is None else "Keep one row of each."
            raise DataError(f"There are several rows for one {' and '.join(keys)}: {some(shown)}. {cure}")
        self.frame: pd.DataFrame = frame.take(order).reset_index(drop=True)
        self._source_index = frame.index
        self._source_positions = order  # of each row in the table that was passed
        self._unit_codes = unit_codes[order]
        self._period_codes = period_codes[order]

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.frame)

    @property
    def is_balanced(self) -> bool:
        """Whether every unit has a row in every period."""
        return self.nobs == len(self.units) * len(self._steps)

    @property
    def index(self) -> pd.Index:
        """The (unit, period) of each row of ``frame``; the unit alone for a cross-section."""
        if self.periods is None:
            return self.units[self._unit_codes].rename(self.unit)
        levels = [self.units, self.periods]
        codes = [self._unit_codes, self._period_codes]
        return pd.MultiIndex(levels, codes, names=[self.unit, self.time], verify_integrity=False)

    def balanced(self, columns: list[str] | None = None) -> Panel:
        """The units that have a row in every period, with no value missing in ``columns``.

        Args:
            columns: Those that must be complete; by default the rows need only exist.

        Example:
            >>> frame = pd.DataFrame({"firm": [1, 1, 2], "year": [2001, 2002, 2001]})
            >>> spp.Panel(frame, unit="firm", time="year").balanced()
            <Panel: 1 units, 2 periods, 2 rows, balanced>
        """
        complete = np.ones(self.nobs, dtype=bool)
        for column in columns or []:
            complete &= self._column(column).notna().to_numpy()
        whole = np.bincount(self._unit_codes, complete) == len(self._steps)
        if not whole.any():
            raise DataError("No unit is observed in every period. Select fewer periods first.")
        return Panel(self.frame[whole[self._unit_codes]], self.unit, self.time)

    def completed(self, outcomes: str | list[str], marker: str = "added") -> Panel:
        """The panel with a row for every unit in every period, for a `SpatialSystem` to draw the new ones' outcomes.

        Use it where the absent rows' units existed, and affected their neighbours. A new row's other columns are
        stand-ins. A measurement is predicted from its period's mean and its unit's other rows. A category, a column of
        integers, or a trait of the unit is that of the unit's nearest period. What the stand-ins miss adds to the new
        rows' errors, so fit the system with ``variance=marker``.

        Args:
            outcomes: The columns that stay missing in the new rows.
            marker: The name of a new column, which is True in them.

        Example:
            >>> frame = pd.DataFrame({"firm": [1, 1, 2], "year": [1, 2, 1], "y": [0.5, 0.7, 0.1], "x": [3, 3, 5]})
            >>> spp.Panel(frame, unit="firm", time="year").completed("y").frame.tail(1)
               firm  year   y  x  added
            3     2     2 NaN  5   True
        """
        if self.periods is None:
            raise DataError("Only a panel has rows to complete. Give the Panel its time= column.")
        if marker in self.frame.columns:
            raise DataError(f"The table has a column {marker!r} already. Pass another name as marker=.")
        missing = [self._column(name).name for name in as_list(outcomes)]
        count = len(self.units)
        cells = np.arange(len(self.periods) * count)
        present = self._period_codes * count + self._unit_codes
        frame = self.frame.set_axis(present).reindex(cells)
        is_added = ~np.isin(cells, present)
        for name in frame.columns.drop([*missing, self.unit, self.time]):
            dtype = self.frame[name].dtype
            is_whole = dtype.kind in "iub"
            values = self.frame[name].astype(object).set_axis(present).reindex(cells) if is_whole else frame[name]
            column = filled(values, is_added, self._steps)
            frame[name] = column.astype(dtype) if column.notna().all() else column.infer_objects()
        frame[self.unit] = self.units.take(cells % count)
        frame[self.time] = self.periods.take(cells // count)
        frame[marker] = is_added
        return Panel(frame, self.unit, self.time)

    def __repr__(self) -> str:
        if self.periods is None:
            return f"<Panel: cross-section of {self.nobs:,} units>"
        shape = "balanced" if self.is_balanced else "unbalanced"
        return f"<Panel: {len(self.units):,} units, {len(self.periods)} periods, {self.nobs:,} rows, {shape}>"

    @property
    def _labelled(self) -> pd.DataFrame:
        """The rows under their units and periods, by which messages name them."""
        return self.frame.set_axis(self.index.set_names([None] * self.index.nlevels))

    def _column(self, name: str) -> pd.Series:
        if name not in self.frame.columns:
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.frame.columns)}")
        return one_spelling(self.frame[name])

    def _by_period(self, rows: np.ndarray | None = None) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Each period's label and its part of the sorted ``rows``."""
        rows = np.arange(self.nobs) if rows is None else rows
        for members in np.split(rows, np.flatnonzero(np.diff(self._period_codes[rows])) + 1):
            yield None if self.periods is None else self.periods[self._period_codes[members[0]]], members

    def _earlier(self, steps: int) -> np.ndarray:
        """For each row, the same unit's row exactly ``steps`` periods before, or −1."""
        earlier = pd.Index(self._steps).get_indexer(self._steps - steps)[self._period_codes]
        cells = self._period_codes * len(self.units) + self._unit_codes
        wanted = earlier * len(self.units) + self._unit_codes
        if self.is_balanced:
            return np.where(earlier >= 0, wanted, -1)
        found = np.minimum(np.searchsorted(cells, wanted), self.nobs - 1)
        return np.where((earlier >= 0) & (cells[found] == wanted), found, -1)


def _checked(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"A Panel is made from a pandas, polars or Arrow table, not a {type(frame).__name__}. Convert it first."
        )
    if not frame.columns.is_unique:
        raise DataError(f"These column names repeat: {some(frame.columns[frame.columns.duplicated()])}. Rename them.")
    if len(set(keys)) < len(keys):
        raise DataError("unit and time must be different columns.")
    for key in keys:
        if key not in frame.columns and key in frame.index.names:
            frame = frame.assign(**{key: frame.index.get_level_values(key)})
        if key not in frame.columns:
            raise DataError(f"There is no column {key!r}. {suggestion(key, frame.columns)}")
        if frame[key].isna().any():
            rows = named_rows(frame, frame[key].isna())
            raise DataError(f"Column {key!r} is missing in {rows}. Fill it in, or leave those rows out.")
    if frame.empty:
        raise DataError("The table has no rows.")
    return plain_columns(frame)


def _with_joint_ids(frame: pd.DataFrame, parts: list[str], name: str) -> pd.DataFrame:
    codes, distinct = pd.MultiIndex.from_frame(frame[parts]).factorize()
    ids = id_texts(distinct)[codes].tolist()
    if name in frame.columns and frame[name].tolist() != ids:
        raise DataError(f"The joint ids would replace the column {name!r}. Rename it.")
    return frame.assign(**{name: ids})


def require_panel(panel: Panel) -> None:
    """Raise unless a model was given a Panel."""
    if not isinstance(panel, Panel):
        raise DataError(f"Models take a Panel, not a {type(panel).__name__}. Use spp.Panel(frame, unit=, time=).")
