"""The collapsed sampler on the CPU: each chain runs a whole segment in compiled code, on a thread of its own."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from spatialpyro.compiling import announce
from spatialpyro.inference.streams import generator
from spatialpyro.inference.system.cell_arrays import joined
from spatialpyro.inference.system.collapsed import CollapsedScheme
from spatialpyro.inference.system.compiled import arrays
from spatialpyro.inference.system.compiled.chain import STEPS, Chain, Schedule, Trace, run_chain
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.segments import LATENT_SUM, RATE, SPACED, Segment, Tensors
from spatialpyro.inference.system.state import State, Tuning
from spatialpyro.inference.tasks import on_threads
from spatialpyro.linalg.tensors import host, tensor

_SPARSE = 0.15  # the share of a column's entries that are not zero, below which only those are visited
_RESCALING_STEP = 1.5  # times the exact cells' standard error of a log scale


class CompiledScheme(CollapsedScheme):
    """It is tuned as the torch steps are, and adds a move that rescales an outcome's cells."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.data = _data(problem)
        self.model = arrays.Model(_terms(problem), _strata(problem), _prior(problem), _determinants(problem))
        self.latent = _latent(problem)

    @staticmethod
    def serves(problem: Problem) -> bool:
        """Whether every step of this problem has a compiled form."""
        system = problem.system
        is_plain = not (system.error_links or system.ordered or system.has_weights)
        return is_plain and problem.sequential and problem.logdet.is_spectral

    def run(self, state: State, segment: Segment) -> tuple[State, Tensors]:
        """The last state of a segment, and its draws."""
        settings = segment.settings
        chains = Chain(*(host(part).copy() for part in (state.coefficients, state.covariances, state.moving)))
        traces = self._empty_traces(chains, segment)
        schedule = Schedule(segment.first * segment.thin, segment.thin, segment.period)

        def arguments_of(member: int) -> tuple[Any, ...]:
            rng, aside = (generator(settings.seed, segment.chains[member], segment.number, k) for k in (1, 2))
            chain = Chain(*(part[member] for part in chains))
            trace = Trace(*(part[member] for part in traces))
            proposals = _proposals(segment.tuning, member)
            model = self.model._replace(prior=self.model.prior._replace(scale=self.model.prior.scale.copy()))
            return chain, self.data, model, self.latent, proposals, schedule, trace, rng, aside

        calls = list(map(arguments_of, range(len(segment.chains))))
        announce(run_chain, *calls[0])
        on_threads(lambda arguments: run_chain(*arguments), calls)
        return State(*map(tensor, chains)), self._named(traces, segment)

    def _empty_traces(self, chains: Chain, segment: Segment) -> Trace:
        problem = self.problem
        count = len(segment.chains)
        cells = problem.columns.latent_count
        units = 0 if problem.units is None else problem.units.count
        kept = 0 if segment.is_warmup else segment.length
        return Trace(
            coefficients=np.empty((count, segment.length, problem.size)),
            covariances=np.empty((count, segment.length, *chains.covariances.shape[1:])),
            moves=np.zeros((count, segment.length, len(STEPS))),
            latent=np.empty((count, segment.keeps_cells.sum(), cells)),
            latent_places=np.tile(np.where(segment.keeps_cells, segment.keeps_cells.cumsum() - 1, -1), (count, 1)),
            effects=np.empty((count, kept * segment.settings.keep_effects, units, problem.equations)),
            latent_sum=np.zeros((count, cells)),
        )

    def _named(self, traces: Trace, segment: Segment) -> Tensors:
        problem = self.problem
        draws = {"coefficients": traces.coefficients, "covariances": traces.covariances}
        if problem.cells and not segment.is_warmup:
            draws[SPACED + "latent"] = traces.latent[:, segment.is_spaced[segment.keeps_cells]]
            if segment.settings.keep_latent:
                draws["latent"] = traces.latent
        if traces.effects.shape[1]:
            draws["effects"] = traces.effects[:, :, host(problem.strata.unit_order)].swapaxes(2, 3)
        is_taken = {
            "joint": problem.free_gammas,
            "spillovers": problem.spillovers,
            "covariances": problem.units or problem.system.discrete,
        }
        for k, step in enumerate(STEPS):
            if is_taken[step]:
                draws[RATE + step] = traces.moves[..., k] / segment.thin
        if not segment.is_warmup:
            draws[LATENT_SUM] = traces.latent_sum[:, None]
        return {name: tensor(values) for name, values in draws.items()}


def _plain(values: torch.Tensor) -> np.ndarray:
    """Always of one type for numba, which would compile again for another layout."""
    return host(values).copy(order="C")


def _proposals(tuning: Tuning, member: int) -> arrays.Proposals:
    absent = np.zeros((0, 0))
    return arrays.Proposals(
        *(_plain(tuning[name][member]) if name in tuning else absent for name in arrays.Proposals._fields)
    )


def _data(problem: Problem) -> arrays.Data:
    columns = problem.columns
    moving = columns.moving_count
    staying = problem.strata.summed(torch.cat([columns.fixed, columns.observed]))
    values = host(staying.columns)
    gram = np.zeros((moving + len(values), moving + len(values), len(problem.strata.periods)))
    gram[moving:, moving:] = host(problem.strata.gram(staying, staying).permute(1, 2, 0))
    is_sparse = np.count_nonzero(values, axis=1) < _SPARSE * problem.rows
    sparse = sp.csr_array(values[is_sparse])
    return arrays.Data(
        dense=np.ascontiguousarray(values[~is_sparse]),
        dense_columns=moving + np.flatnonzero(~is_sparse),
        sparse_columns=moving + np.flatnonzero(is_sparse),
        offsets=sparse.indptr.astype(np.uint64),
        rows=sparse.indices.astype(np.uint32),
        values=sparse.data,
        sums=np.zeros((len(values), 0)) if staying.sums is None else _plain(staying.sums),
        gram=gram,
        observed=_plain(columns.observed),
    )


def _terms(problem: Problem) -> arrays.Terms:
    _, equations, columns = np.nonzero(host(problem.columns.selector).T)
    links = problem.system.spatial.links
    return arrays.Terms(
        columns=columns.astype(np.int64),
        equations=equations.astype(np.int64),
        sources=np.array([link.source for link in links], dtype=np.int64),
        is_gamma=np.array([link.operator is None for link in links], dtype=bool),
        slopes=problem.slopes,
    )


def _strata(problem: Problem) -> arrays.StrataArrays:
    strata = problem.strata
    return arrays.StrataArrays(
        unit_of_row=joined([] if strata.units is None else [host(strata.units.codes)], np.uint32),
        ends=np.array([0, *(members.stop for members in strata.members)], dtype=np.int64),
        periods=_plain(strata.periods),
        counts=_plain(strata.counts),
        typical_periods=0.0 if strata.units is None else strata.typical_periods,
    )


def _prior(problem: Problem) -> arrays.PriorArrays:
    prior = problem.prior
    cut = problem.coefficient_prior
    return arrays.PriorArrays(
        gram=_plain(problem.prior_gram),
        df=np.array(prior.df, dtype=float),
        scale=_plain(prior.scale),
        loadings=_plain(prior.region.loadings),
        by_rows=prior.region.by_rows,
        radii=_plain(cut.radii),
        powers=np.zeros(problem.spillovers) if cut.powers is None else _plain(cut.powers),
        mean=_plain(prior.mean),
        sd=_plain(prior.sd),
        is_discrete=_plain(problem.scales.is_discrete),
    )


def _determinants(problem: Problem) -> arrays.Determinants:
    polynomials = problem.logdet.polynomials()
    size = problem.equations
    nodes = max((len(polynomial.weights) for polynomial in polynomials), default=0)
    basis = np.zeros((len(polynomials), size + 1, problem.spillovers, size, size))
    lagrange = np.zeros((len(polynomials), nodes, size + 1), dtype=complex)
    weights = np.zeros((len(polynomials), nodes))
    for k, polynomial in enumerate(polynomials):
        points, _, equations, _ = polynomial.basis.shape
        basis[k][:points, polynomial.members, :equations, :equations] = polynomial.basis
        lagrange[k, : len(polynomial.weights), :points] = polynomial.lagrange.T
        weights[k, : len(polynomial.weights)] = polynomial.weights
    return arrays.Determinants(basis, lagrange.real.copy(), lagrange.imag.copy(), weights)


def _latent(problem: Problem) -> arrays.Latent:
    steps = []
    for cells in problem.cells:
        is_enclosed = cells.lower.isfinite() & cells.upper.isfinite()
        exact = problem.rows - len(cells.rows)
        has_limits = (cells.lower.isfinite() | cells.upper.isfinite()).double().mean() > 0.5
        steps.append(_RESCALING_STEP / exact**0.5 if exact and has_limits and not is_enclosed.any() else 0.0)
    return arrays.Latent(
        cells=problem.cell_arrays,
        groups=problem.unit_groups,
        lower=joined([host(cells.lower) for cells in problem.cells], float),
        upper=joined([host(cells.upper) for cells in problem.cells], float),
        equations=np.array([cells.equation for cells in problem.cells], dtype=np.int64),
        rescaling_steps=np.array(steps, dtype=float),
    )
