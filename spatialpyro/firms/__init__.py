"""From yearly census records to a panel of firms (He, Chen and Schramm 2016, sections 3 and 6).

Each function returns a `Step`: new data, and an account of every row that it changed, dropped or flagged.
"""

from spatialpyro.firms.accounts import fill_value_added, local_indices
from spatialpyro.firms.codes import apply_crosswalk, most_frequent, recover_areas
from spatialpyro.firms.linkage import link, resolve_duplicates
from spatialpyro.firms.step import Step

__all__ = [
    "Step",
    "apply_crosswalk",
    "fill_value_added",
    "link",
    "local_indices",
    "most_frequent",
    "recover_areas",
    "resolve_duplicates",
]
