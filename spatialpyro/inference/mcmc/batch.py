"""Some chains during one segment: their parameters on the host, and their rows on the problem's device."""

from __future__ import annotations

import ctypes
import math
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.mcmc import chain
from spatialpyro.inference.mcmc.chain import Chain, Changes, Kept, Rows, State, Sums
from spatialpyro.inference.mcmc.layout import Layout, plain
from spatialpyro.inference.mcmc.problem.definition import Counts
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.rows.layout import RowLayout
from spatialpyro.inference.mcmc.segments import LATENT_SUM, SPACED, Segment, Tensors
from spatialpyro.inference.streams import Streams, generator
from spatialpyro.linalg.tensors import host, tensor

Group = TypeVar("Group", State, Rows, Sums, Changes, Kept)
_DF_CANDIDATES = 6
_MAIN = 1  # the key of a segment's stream
_ASIDE = 2
_NO_POINT = chain.Point(
    np.zeros(0), np.zeros(0), np.zeros((0, 0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), 0.0
)
_NO_TRIAL = chain.Trial(np.zeros(0), np.zeros((0, 0, 0)), 0.0, 0.0, 0.0)


class Batch:
    """Every array has the chains on its first axis, and the steps change it in place.

    Compiled steps take the ``chains`` one by one. Steps in torch take the batch, in which ``draw`` is the number of the
    draw that is being made.
    """

    def __init__(self, problem: Problem, layout: Layout, row_layout: RowLayout, segment: Segment) -> None:
        self.problem = problem
        self.layout = layout
        self.row_layout = row_layout
        self.segment = segment
        self.count = len(segment.chains)
        self.draw = 0
        self._failures: list[BaseException] = []
        self._callbacks: list[Any] = []  # compiled code holds only their addresses

        absent = torch.zeros((self.count, 0), dtype=torch.float64, device="cpu")
        parts = [host(segment.point.get(name, absent)) for name in State._fields]
        self._shapes = [part.shape[1:] for part in parts]
        self.parameters = plain(np.hstack([part.reshape(self.count, -1) for part in parts]))
        self.trace = np.empty((self.count, segment.length, self.parameters.shape[1]))
        self.state = self._split(self.parameters)
        self.rows = self._rows()
        self.kept = self._kept()
        candidates = _DF_CANDIDATES if problem.system.student is None else 0
        self.sums = Sums(
            gram=self._repeated(layout.gram),
            scatter=np.zeros(self.state.covariances.shape),
            class_sizes=np.zeros(self.state.thresholds.shape),
            tails=np.zeros((self.count, candidates)),
            effects_logdet=np.zeros((self.count, 1)),
            deviance=np.zeros((self.count, 1)),
        )
        df = np.full((self.count, max(1, candidates)), float(problem.system.student or 0))
        self.changes = Changes(self._repeated(np.eye(layout.moving, len(layout.gram))), df)

    def _repeated(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values[None], self.count, 0)

    def _split(self, parameters: Any) -> State:
        """Views of the blocks along the last axis."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes]).tolist()
        blocks = zip([0, *ends], ends, self._shapes, strict=False)
        return State(
            *(parameters[..., start:end].reshape(*parameters.shape[:-1], *shape) for start, end, shape in blocks)
        )

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros((self.count, *shape), dtype=torch.float64, device=self.problem.device)

    def _rows(self) -> Rows:
        problem = self.problem
        point = {name: values.to(problem.device) for name, values in self.segment.point.items()}
        varying = self._zeros(self.layout.varying, problem.rows)
        problem.columns.fill(varying, point["latent"])
        weights = point["weights"].clone() if "weights" in point else self._zeros(0)

        def by_value(parts: list[Tensor]) -> Tensor:
            return torch.cat([self._zeros(0)[0], *parts]).repeat(self.count, 1)

        codes = [
            problem.ordered[latent.equation].codes if latent.equation in problem.ordered else 0 * latent.rows - 1
            for latent in problem.latent
        ]
        counts = [latent.counts or Counts(*torch.zeros_like(latent.lower).expand(2, -1)) for latent in problem.latent]
        filters = problem.system.filters
        is_loaded = bool(problem.row_errors and problem.row_errors.loadings)
        persists = bool(problem.error_periods)
        return Rows(
            varying=varying,
            weights=weights,
            errors=self._zeros(problem.equations, problem.rows),
            effects=self._zeros(0 if problem.units is None else problem.units.count, problem.equations),
            squares=torch.zeros_like(weights),
            offset=point["offset"].contiguous() if "offset" in point else self._zeros(0, 0),
            lower=by_value([latent.lower for latent in problem.latent]),
            upper=by_value([latent.upper for latent in problem.latent]),
            codes=by_value(codes).long(),
            counts=by_value([own.values for own in counts]),
            exposure=by_value([own.exposure for own in counts]),
            own=self._zeros(filters, problem.rows),
            lag=self._zeros(filters, problem.rows * persists),
            loading=self._zeros(filters, problem.rows * is_loaded),
            bands=self._zeros(filters, filters, 4 if persists else 1 + is_loaded, problem.rows),
        )

    def _kept(self) -> Kept:
        segment = self.segment
        is_kept = segment.keeps_latent
        with_effects = segment.length if segment.settings.keep_effects and not segment.is_warmup else 0
        return Kept(
            places=self._repeated(np.where(is_kept, is_kept.cumsum() - 1, -1)),
            latent=self._zeros(int(is_kept.sum()), self.problem.columns.latent_count),
            weights=self._zeros(int(is_kept.sum()), self.rows.weights.shape[1]),
            effects=self._zeros(with_effects, *self.rows.effects.shape[1:]),
            latent_sum=self._zeros(self.problem.columns.latent_count),
        )

    def state_on_device(self) -> State:
        """The parameters as tensors."""
        return self._split(tensor(self.parameters, self.problem.device))

    def _streams(self, key: int) -> Streams:
        segment = self.segment
        return Streams(segment.settings.seed, segment.chains, (segment.number, key), self.problem.device)

    @cached_property
    def noise(self) -> Streams:
        """For steps in torch."""
        return self._streams(_MAIN)

    @cached_property
    def aside(self) -> Streams:
        """For draws that are only kept."""
        return self._streams(_ASIDE)

    @cached_property
    def chains(self) -> list[Chain]:
        """Views for compiled code."""
        return [self._chain(member) for member in range(self.count)]

    def _own(self, group: Group, member: int) -> Group:
        """One chain's part of a group. Compiled code sees nothing of what lies on a device."""

        def view(values: Any) -> np.ndarray:
            if not isinstance(values, Tensor):
                return values[member]
            if self.problem.has_compiled_rows:
                return values[member].numpy()
            return np.zeros((0,) * (values.ndim - 1), float if values.is_floating_point() else np.int64)

        return type(group)(*map(view, group))

    def _chain(self, member: int) -> Chain:
        layout = self.layout
        segment = self.segment
        key = (segment.settings.seed, segment.chains[member], segment.number)
        tuning = (segment.tuning.get(name) for name in chain.Proposals._fields)
        fields = vars(layout) | self.row_layout._asdict()
        fields |= {
            name: self._own(getattr(self, name), member) for name in ("state", "rows", "sums", "changes", "kept")
        }
        fields |= {
            "parameters": self.parameters[member],
            "trace": self.trace[member],
            "prior": layout.prior._replace(scale=layout.prior.scale.copy()),
            "correction": self._correction(),
            "proposals": chain.Proposals(*(np.zeros((0, 0)) if own is None else plain(own[member]) for own in tuning)),
            "point": _NO_POINT,
            "trial": _NO_TRIAL,
            "room": self.row_layout.room(self.problem.system.is_weighted, self.problem.slopes),
            "rng": generator(*key, _MAIN, 0),
            "aside": generator(*key, _ASIDE, 0),
            "draw": 0,
            "has_moved": False,
        }
        return layout.pack(fields)

    def _correction(self) -> chain.Correction:
        """A warm-up needs no exact determinant outside the region in which a checked polynomial stands for it."""
        logdet = self.problem.logdet
        failures = self._failures
        point = np.zeros(self.problem.spillovers)
        value = np.zeros(1)

        @lru_cache(maxsize=4)
        def correction(*spillovers: float) -> float:
            return float(logdet.correction(tensor(spillovers, logdet.device)))

        def call() -> None:
            try:
                value[0] = math.nan if failures else correction(*point)
            except BaseException as failure:  # it cannot pass through compiled code, which then rejects every move
                failures.append(failure)

        self._callbacks.append(ctypes.CFUNCTYPE(None)(call))
        can_do_without = self.segment.is_warmup and bool(self.layout.surrogates.is_trusted.all())
        return chain.Correction(self._callbacks[-1], point, value, logdet.needs_correction and not can_do_without)

    def last_point(self) -> Tensors:
        """The least from which the chains go on."""
        if self._failures:
            raise self._failures[0]
        point = {name: tensor(values.copy()) for name, values in self.state._asdict().items()}
        point |= {"latent": self.problem.columns.latent(self.rows.varying), "weights": self.rows.weights}
        return {name: point[name] for name in self.segment.point if name in point}

    def draws(self) -> Tensors:
        """What has been kept, with shape (chains, draws, ...)."""
        segment = self.segment
        kept = self.kept
        draws = {name: tensor(values) for name, values in self._split(self.trace)._asdict().items() if values.size}
        if segment.is_warmup:
            return draws
        is_spaced = segment.is_spaced[segment.keeps_latent]
        spaced: Any = slice(None) if is_spaced.all() else np.flatnonzero(is_spaced).tolist()
        for name, values in {"latent": kept.latent, "weights": kept.weights}.items():
            if values.shape[-1]:
                draws[SPACED + name] = values[:, spaced]
        if segment.settings.keep_latent:
            draws["latent"] = kept.latent
        if segment.settings.keep_effects:
            draws["effects"] = kept.effects.index_select(2, self.problem.components.unit_order).mT
        return draws | {LATENT_SUM: kept.latent_sum[:, None]}
