"""Figures. Each function returns a matplotlib Figure, which a notebook shows and ``.savefig(path)`` writes."""

from spatialpyro.plots.estimates import coefficients, impacts
from spatialpyro.plots.paths import curve, event_study, factors, horizons
from spatialpyro.plots.space import choropleth, moran, shock

__all__ = ["choropleth", "coefficients", "curve", "event_study", "factors", "horizons", "impacts", "moran", "shock"]
