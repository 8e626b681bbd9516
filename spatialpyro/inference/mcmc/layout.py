"""A problem as the arrays of a `Chain` that all chains share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from spatialpyro.inference.mcmc import chain
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.linalg.logdet.determinant import LogDet, Surrogate
from spatialpyro.linalg.tensors import host

_REFLECTION = 0.85
_MILD_REFLECTION = 0.2  # gives a mean half as many effective draws again, and an sd a tenth fewer
_NEARLY_NORMAL = 1000  # rows; in a smaller sample, t proposals serve better than reflected normal ones
_RESCALING_STEP = 1.5  # times the exact values' standard error of a log scale


def plain(values: Any, kind: type = np.float64) -> np.ndarray:
    """A copy that is always of one type for numba, which would compile again for another layout."""
    return np.array(host(values) if isinstance(values, Tensor) else values, dtype=kind, order="C")


def joined(parts: Sequence[Any], kind: type) -> np.ndarray:
    """Vectors end to end, as one of this type even if there are none."""
    return np.concatenate([np.zeros(0, kind), *(plain(part, kind) for part in parts)])


def starts(lengths: Any) -> np.ndarray:
    """Where each of some consecutive parts begins, and where the last ends."""
    return np.r_[0, np.cumsum(lengths)].astype(np.int64)


class Layout:
    """Its attributes are the fields of `Chain` with the same names, and the sizes and first values of the others."""

    def __init__(self, problem: Problem) -> None:
        self.outcomes = _outcomes(problem)
        self.moving = problem.columns.moving_count
        self.varying = self.moving + int((self.outcomes.directions >= 0).sum())
        self.entries = _entries(problem, self.varying)
        links = problem.system.spatial.links
        lags = problem.system.latent_lags
        of_slopes = [lags[j].source if j in lags else chain.NOT_LATENT for j in range(problem.slopes)]
        sources = plain([*of_slopes, *(link.source for link in links)], np.int64)
        is_gamma = plain([link.operator is None for link in links], bool)
        self.terms = chain.Terms(problem.slopes, sources, is_gamma, _swaps(problem), _reflection(problem))
        self.panel = _panel(problem)
        self.prior = _prior(problem)
        self.region = _region(problem)
        self.spectra = _spectra(problem.logdet)
        self.error_spectra = _spectra(problem.error_logdet)
        self.surrogates = _surrogates(problem.logdet)
        self.gram = self._first_gram(problem)
        self.error_model = self._error_model(problem)
        self.pack = chain.Packer()
        self.colourings: dict[int, Any] = {}  # by equation; a device's sweep fills it in

    def _first_gram(self, problem: Problem) -> np.ndarray:
        """With the products of the columns that stay, unless the rows have weights."""
        count, staying, _ = problem.staying_gram.shape
        size = self.varying + staying
        if problem.system.is_weighted:  # a matrix for each pair of equations
            return np.zeros((size, size, problem.equations**2))
        gram = np.zeros((size, size, count))
        gram[self.varying :, self.varying :] = host(problem.staying_gram.permute(1, 2, 0))
        return gram

    def _wanted(self, problem: Problem) -> np.ndarray:
        """Under one filter, a move along the ridge carries any column into any equation."""
        wanted = np.ones((max(1, problem.system.filters), len(self.gram)), bool)
        if len(wanted) > 1:
            wanted[:] = False
            wanted[self.entries.equations, self.entries.columns] = True
            wanted[:, len(self.gram) - self.moving :] = wanted[:, : self.moving]
            wanted[:, self.moving : self.varying] = True
        return wanted

    def _error_model(self, problem: Problem) -> chain.ErrorModel:
        model = problem.system.row_errors
        history = model and model.history
        return chain.ErrorModel(
            owners=plain(model.owners if model else [], np.int64),
            loadings=model.loadings if model else 0,
            totals=plain(model.terms.sum(0) if model else []),
            serial=plain(model.serial if model else [], np.int64),
            gap_counts=plain(history.gaps.bincount() if history else []),
            mean=plain(problem.prior.row_mean),
            sd=plain(problem.prior.row_sd),
            wanted=self._wanted(problem),
        )


def _swaps(problem: Problem) -> np.ndarray:
    """See `Terms`."""
    pairs = [
        (j, m)
        for j, lag in enumerate(problem.system.spatial.links)
        for m, error in enumerate(problem.system.error_links)
        if lag.source == lag.equation == error.equation
    ]
    return plain(pairs, np.int64).reshape(-1, 2)


def _reflection(problem: Problem) -> float:
    """Latent values hold the parameters back, and over-relaxation offsets that (Adler 1981).

    Beside thresholds, the slope of an earlier y* is not integrated out throughout, and so cannot be reflected.
    """
    if problem.system.latent_lags and problem.ordered:
        return 0.0
    share = float(problem.system.is_latent.double().mean(0).max())
    least = _MILD_REFLECTION if problem.rows >= _NEARLY_NORMAL else 0.0
    return min(_REFLECTION, max(least, 1.5 * share))


def _outcomes(problem: Problem) -> chain.Outcomes:
    channels = 1 + max([1, *(len(latent.lags) for latent in problem.latent)])
    columns = np.full((len(problem.latent), channels), -1)
    counts = []
    for number, latent in enumerate(problem.latent):
        columns[number, : 1 + len(latent.lags)] = range(latent.columns.start, latent.columns.stop)
        ordered = problem.ordered.get(latent.equation)
        counts.append(0 if ordered is None else ordered.part.stop - ordered.part.start)
    directions = np.repeat(columns, plain(counts, np.int64), axis=0)
    is_channel = directions >= 0
    directions[is_channel] = problem.columns.moving_count + np.arange(is_channel.sum())
    return chain.Outcomes(
        equations=plain([latent.equation for latent in problem.latent], np.int64),
        columns=columns,
        starts=starts([len(latent.rows) for latent in problem.latent]),
        thresholds=starts(counts),
        directions=directions,
        rescaling_steps=plain(rescaling_steps(problem)),
        is_count=plain([latent.counts is not None for latent in problem.latent], bool),
        is_enclosed=plain([latent.is_enclosed for latent in problem.latent], bool),
        is_interwoven=plain([latent.equation in problem.interwoven for latent in problem.latent], bool),
    )


def rescaling_steps(problem: Problem) -> list[float]:
    """See `Outcomes`. The move needs exact values to set the scale, and bounds that it leaves as they are."""
    steps = []
    for latent in problem.latent:
        exact = problem.rows - len(latent.rows)
        has_limits = (latent.lower.isfinite() | latent.upper.isfinite()).double().mean() > 0.5
        steps.append(_RESCALING_STEP / exact**0.5 if exact and has_limits and not latent.is_enclosed else 0.0)
    return steps


def _entries(problem: Problem, varying: int) -> chain.Entries:
    selectors = np.concatenate([host(problem.columns.selector)[None], host(problem.columns.error_selectors)])
    errors, slots, equations, columns = np.nonzero(selectors.transpose(0, 3, 2, 1))
    moving = problem.columns.moving_count
    columns = np.where(columns < moving, columns, columns - moving + varying)
    return chain.Entries(*(plain(part, np.int64) for part in (columns, equations, slots, errors + chain.NO_ERROR)))


def _panel(problem: Problem) -> chain.Panel:
    components = problem.components
    return chain.Panel(
        rows=problem.rows,
        unit_of_row=joined([] if components.units is None else [components.units.codes], np.uint32),
        ends=plain([0, *(members.stop for members in components.members)], np.int64),
        periods=plain(components.periods),
        counts=plain(components.counts),
        typical_periods=0.0 if components.units is None else components.typical_periods,
        is_weighted=problem.system.is_weighted,
    )


def _prior(problem: Problem) -> chain.PriorArrays:
    prior = problem.prior
    shape, rate = prior.student_df
    scaling = prior.scaling
    return chain.PriorArrays(
        gram=plain(problem.prior_gram),
        mean=plain(prior.mean),
        sd=plain(prior.sd),
        df=plain(prior.df),
        scale=plain(prior.scale),
        is_discrete=np.isin(np.arange(problem.equations), problem.system.discrete),
        threshold_gap=float(prior.threshold_gap),
        student_df=(float(shape), float(rate)),
        period_effects=joined([] if scaling is None else [scaling.members.nonzero()[:, 0]], np.int64),
        row_sums=np.zeros((0, 0, 0)) if scaling is None else plain(scaling.row_sums),
    )


def _region(problem: Problem) -> chain.Region:
    prior = problem.prior
    cut = problem.coefficient_prior
    eigenvalues = prior.region.eigenvalues
    return chain.Region(
        loadings=plain(prior.region.loadings),
        by_rows=prior.region.by_rows,
        eigenvalues=np.zeros((0, 0), complex) if eigenvalues is None else host(eigenvalues) @ np.array([1, 1j]),
        radii=plain(cut.radii),
        powers=np.zeros(problem.spillovers) if cut.powers is None else plain(cut.powers),
        error_radii=plain(problem.error_prior.radii),
        error_mean=plain(prior.error_mean),
        error_sd=plain(prior.error_sd),
    )


def _spectra(logdet: LogDet) -> chain.Spectra:
    polynomials = logdet.polynomials()
    size = max((polynomial.basis.shape[-1] for polynomial in polynomials), default=1)
    nodes = max((len(polynomial.weights) for polynomial in polynomials), default=0)
    basis = np.zeros((len(polynomials), size + 1, len(logdet.spatial.links), size, size))
    lagrange = np.zeros((len(polynomials), size + 1, nodes), dtype=complex)
    weights = np.zeros((len(polynomials), nodes))
    for k, polynomial in enumerate(polynomials):
        points, _, equations, _ = polynomial.basis.shape
        basis[k][:points, polynomial.members, :equations, :equations] = polynomial.basis
        lagrange[k, :points, : len(polynomial.weights)] = polynomial.lagrange
        weights[k, : len(polynomial.weights)] = polynomial.weights
    return chain.Spectra(basis, lagrange.real.copy(), lagrange.imag.copy(), weights)


def _surrogates(logdet: LogDet) -> chain.Surrogates:
    sets = logdet.surrogates()

    def padded(name: str, example: np.ndarray) -> np.ndarray:
        parts = [np.asarray(getattr(one, name)) for one in sets]
        shape = np.max([example.shape, *(part.shape for part in parts)], axis=0).astype(int)
        whole = np.zeros((len(parts), *shape), example.dtype)
        for number, part in enumerate(parts):
            whole[number, ...][tuple(map(slice, part.shape))] = part
        return whole

    empty = Surrogate.zeros(len(logdet.spatial.links), equations=1, nodes=0, terms=0)
    return chain.Surrogates(*(padded(name, np.asarray(getattr(empty, name))) for name in chain.Surrogates._fields))
