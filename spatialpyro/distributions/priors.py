"""Prior distributions of a spatial system."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.distributions.constraints import Covariance, Stable
from spatialpyro.distributions.parameters import as_tensors
from spatialpyro.errors import SpatialError
from spatialpyro.explanations import explained
from spatialpyro.linalg.filters.region import Region
from spatialpyro.linalg.tensors import eye, half_logdet, safe_cholesky


def inverse_wishart(scale_root: Tensor, chi_squared: Tensor, normal: Tensor) -> Tensor:
    """An inverse-Wishart draw by Bartlett's decomposition.

    It takes the Cholesky factor of the scale, χ² draws with df, df − 1, … degrees of freedom (..., G), and standard
    normals (..., G, G).
    """
    bartlett = normal.tril(-1) + torch.diag_embed(chi_squared.sqrt())
    root = torch.linalg.solve_triangular(bartlett, scale_root.mT, upper=False)
    return root.mT @ root


@explained
class InverseWishart(TorchDistribution):
    """Covariance matrices with density ∝ |Σ|^(−(df + G + 1)/2) exp(−tr(scale Σ⁻¹)/2).

    Args:
        df: The degrees of freedom, above G − 1.
        scale: (..., G, G), positive definite.

    Example:
        >>> spp.distributions.InverseWishart(5.0, torch.eye(2)).sample().shape
        torch.Size([2, 2])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"df": constraints.positive, "scale": constraints.positive_definite}  # type: ignore[misc]
    support = Covariance()
    has_rsample = True

    def __init__(self, df: Any, scale: Tensor, validate_args: bool | None = None) -> None:
        df, scale = as_tensors(df, scale)
        batch = torch.broadcast_shapes(df.shape, scale.shape[:-2])
        self.df = df.expand(batch)
        self.scale = scale.expand(*batch, -1, -1)
        super().__init__(batch, scale.shape[-2:], validate_args=validate_args)
        if self._validate_args and not (self.df > scale.shape[-1] - 1).all():
            raise SpatialError(f"An InverseWishart of size {scale.shape[-1]} needs df > {scale.shape[-1] - 1}.")

    def expand(self, batch_shape: Any, _instance: Any = None) -> InverseWishart:
        return InverseWishart(self.df.expand(batch_shape), self.scale, self._validate_args)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        like = self.scale
        degrees = (self.df[..., None] - torch.arange(shape[-1], device=like.device)).expand(shape[:-1])
        normal = torch.randn(shape, dtype=like.dtype, device=like.device)
        return inverse_wishart(torch.linalg.cholesky(like), torch.distributions.Chi2(degrees).rsample(), normal)

    def log_prob(self, value: Tensor) -> Tensor:
        size = self.event_shape[0]
        scale_root = torch.linalg.cholesky(self.scale)
        root, valid = safe_cholesky(value)
        spread = torch.linalg.solve_triangular(root, scale_root, upper=False).square().sum((-2, -1))
        constant = self.df * (half_logdet(scale_root) - size * math.log(2) / 2) - torch.mvlgamma(self.df / 2, size)
        return torch.where(valid, constant - (self.df + size + 1) * half_logdet(root) - spread / 2, -math.inf)


@dataclass(frozen=True)
class PeriodScaling:
    """Puts the prior of period effects on their reduced form, by multiplying their sds by 1 − λ.

    In a system the equations' factors are the diagonal of I − Γ − Λ, scaled so that their product is its determinant.

    Attributes:
        members: (coefficients, G): a one for each period effect, in its equation.
        row_sums: (d, G, G): the mean row sum of each link, where it joins equations that have period effects.
    """

    members: Tensor
    row_sums: Tensor

    def log_factors(self, spillovers: Tensor) -> Tensor:
        """(..., coefficients), for φ inside the stable region."""
        members = self.members.to(spillovers)
        matrix = eye(members.shape[1], spillovers) - torch.tensordot(spillovers, self.row_sums.to(spillovers), 1)
        own = matrix.diagonal(dim1=-2, dim2=-1).clamp(min=1e-100).log()
        of_feedback = torch.linalg.slogdet(matrix)[1][..., None] - own.sum(-1, keepdim=True)
        return (own + of_feedback / members.any(0).sum()) @ members.T


class CoefficientPrior(TorchDistribution):
    """Independent normals, with the spillover coefficients at ``positions`` cut to a stable region.

    An infinite ``sd`` makes a spillover flat on the region. With ``region.by_rows`` the prior is that of Baltagi,
    Egger and Kesina (2017, eqs. 13 and 14): given λ_g, the k_g other outcomes' coefficients in equation g are
    uniform, which adds the factor (1 − |λ_g|)^−k_g. The constant of the cut is left out of ``log_prob``. A ``scaling``
    makes some sds depend on the spillovers.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(
        self,
        mean: Tensor,
        sd: Tensor,
        positions: Tensor,
        region: Region,
        batch_shape: Any = (),
        scaling: PeriodScaling | None = None,
    ) -> None:
        self.scaling = scaling
        self.loc = mean
        self.sd = sd
        self.positions = positions
        self.region = region
        own = region.loadings.diagonal(dim1=-2, dim2=-1)  # (d, G): each λ's radius, in its equation
        self.radii = own.sum(-1)
        crossings = (region.loadings.sum(0) > 0).sum(-1) - (own.sum(0) > 0).long()
        self.powers = (own > 0).to(mean) @ crossings.to(mean) if region.by_rows else None
        super().__init__(torch.Size(batch_shape), mean.shape, validate_args=False)

    @classmethod
    def joined(cls, priors: Sequence[CoefficientPrior]) -> CoefficientPrior:
        """That of independent vectors end to end. Only the first may have feedback, or a scaling."""
        if len(priors) == 1:
            return priors[0]
        starts = itertools.accumulate((len(prior.loc) for prior in priors), initial=0)
        positions = torch.cat([prior.positions + start for prior, start in zip(priors, starts, strict=False)])
        mean = torch.cat([prior.loc for prior in priors])
        scaling = priors[0].scaling
        if scaling is not None:
            members = pad(scaling.members, (0, 0, 0, len(mean) - len(scaling.members)))
            row_sums = pad(scaling.row_sums, (0, 0, 0, 0, 0, len(positions) - len(scaling.row_sums)))
            scaling = PeriodScaling(members, row_sums)
        region = Region.joined([prior.region for prior in priors])
        return cls(mean, torch.cat([prior.sd for prior in priors]), positions, region, scaling=scaling)

    def expand(self, batch_shape: Any, _instance: Any = None) -> CoefficientPrior:
        return CoefficientPrior(self.loc, self.sd, self.positions, self.region, batch_shape, self.scaling)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        return Stable(self.region, self.positions) if len(self.positions) else constraints.real_vector

    def log_cut(self, spillovers: Tensor) -> Tensor:
        """The part of the log density that is not Gaussian; −∞ outside the region."""
        inside = self.region.contains(spillovers)
        if self.powers is None:
            return inside.to(spillovers.dtype).log()
        room = (1 - spillovers.abs() * self.radii).clamp(min=1e-300)
        return torch.where(inside, -(room.log() @ self.powers), -math.inf)

    def log_factors(self, spillovers: Tensor) -> Tensor:
        """Those by which the sds are multiplied at these spillovers."""
        return torch.zeros_like(self.sd) if self.scaling is None else self.scaling.log_factors(spillovers)

    def log_prob(self, value: Tensor) -> Tensor:
        spillovers = value[..., self.positions]
        cut = self.log_cut(spillovers)
        log_factors = self.log_factors(torch.where(cut.isfinite()[..., None], spillovers, 0.0))
        constant = torch.where(self.sd.isfinite(), self.sd.log() + 0.5 * math.log(2 * math.pi), 0.0).sum()
        standard = (value - self.loc) / self.sd / log_factors.exp()
        density = cut - (0.5 * standard.square() + log_factors).sum(-1) - constant
        return density.expand(torch.broadcast_shapes(value.shape[:-1], self.batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        wanted = math.prod(shape[:-1])
        kept = []
        for _ in range(2000):
            draws = self._propose(max(wanted, 2000))
            kept.append(draws[self.support.check(draws)])
            if sum(map(len, kept)) >= wanted:
                draws = torch.cat(kept)[:wanted].reshape(shape)
                return self.loc + (draws - self.loc) * self.log_factors(draws[..., self.positions]).exp()
        raise SpatialError(
            "Almost none of the prior's mass is in the stable region, so it cannot be simulated. "
            "Narrow the prior on the other outcomes' coefficients with Priors(cross_sd=)."
        )

    def _propose(self, count: int) -> Tensor:
        like = self.loc.expand(count, -1)
        draws = self.loc + self.sd * torch.randn_like(like)
        uniform = 2 * torch.rand_like(like[:, self.positions]) - 1
        is_lag = self.radii > 0
        lags = torch.where(self.sd[self.positions].isfinite(), draws[:, self.positions], uniform / self.radii)
        spillovers = torch.where(is_lag, lags, draws[:, self.positions])
        if self.region.by_rows:  # uniform on each equation's ℓ1 ball: exponentials over their sum plus one more
            members = self.region.loadings.sum(-1) * ~is_lag[:, None]  # (d, G)
            room = 1 - self.region.matrix(torch.where(is_lag, lags, 0.0)).sum(-1)
            sizes = torch.empty_like(uniform).exponential_()
            share = room / (sizes @ members + torch.empty_like(room).exponential_())
            spillovers = torch.where(is_lag, lags, uniform.sign() * sizes * (share @ members.T))
        return draws.index_copy(-1, self.positions, spillovers)
