"""The guard against filter divergence."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import centred, inverse_spread
from torch_etpf.analysis.algebra.innovation import Innovation
from torch_etpf.analysis.base import ClearWrapper
from torch_etpf.analysis.update import Update
from torch_etpf.core.assembly import rebatched
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble, covariance_scale
from torch_etpf.core.linalg import safe_sqrt
from torch_etpf.likelihood.bound import BoundLikelihood, gaussian_form

_NEWEST_SHARE = 0.3
_OUTLIER_CAP = 2.5
_RIDGE = 1e-6


class Guarded(ClearWrapper):
    """Spread the forecast when the innovations show that the filter is losing the track.

    The guard keeps a running mean of the innovation's χ²/K. When that exceeds 1 + 4√(0.35/K) by e,
    it adds centred noise that gives the predicted observations the extra variance R·e/2, but at
    most exp(Ke) − 1 times their own. The state's units do not matter. The evidence is that of the
    forecast before the noise. A likelihood without a variance is not guarded.

    Args:
        analysis: The update to apply afterwards.
    """

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        particles = ensemble.particles
        form = gaussian_form(bound, particles)
        if form is None:
            return self.inner(ensemble, bound, context)
        innovation = Innovation.of(ensemble.with_particles(form.whiten(ensemble)[0]))
        count = form.count(particles).clamp_min(1.0)
        threshold = 1 + 4 * (0.35 / count).sqrt()
        surprise = innovation.chi_squared().to(particles.dtype) / count
        if not form.exact:
            # Heavy tails make lone outliers common. Only a run of them may trip the guard.
            surprise = torch.minimum(surprise, _OUTLIER_CAP * threshold)
        running = _NEWEST_SHARE * surprise
        if (earlier := context.recall("surprise")) is not None:
            running = running + (1 - _NEWEST_SHARE) * earlier
        tripped = running > threshold
        if tripped.any():
            excess = running - threshold
            # A trip by chance barely passes the threshold, and must not wipe out a sharp forecast.
            predicted = innovation.scaled.square().sum((-2, -1)).to(excess) / count
            limit = predicted * (count * excess).clamp_max(30.0).expm1()
            amplitude = safe_sqrt(torch.minimum(excess / 2, limit))[..., None, None]
            spread = particles + amplitude * _noise_where(tripped, ensemble, innovation, context)
            update = self.inner(ensemble.with_particles(spread), bound, context)
            unspread = self._inner_evidence(ensemble, bound, context)
            evidence = torch.where(tripped, unspread, update.log_evidence)
        else:
            update = self.inner(ensemble, bound, context)
            evidence = update.log_evidence
        return Update(
            update.ensemble,
            evidence,
            {**update.diagnostics, "guarded": tripped.to(particles.dtype)},
            {**update.memory, **context.remember(surprise=running)},
        )


def _noise_where(
    tripped: Tensor, ensemble: Ensemble, innovation: Innovation, context: Context
) -> Tensor:
    """Noise for the tripped entries alone. Among thousands of sites they are few."""
    draws = context.normal("noise", innovation.anomalies.shape, innovation.anomalies)
    chosen = rebatched(ensemble, ensemble.particles[tripped], lambda weights: weights[tripped])
    own = Innovation(
        innovation.mean[tripped], innovation.anomalies[tripped], innovation.scaled[tripped]
    )
    noise = torch.zeros_like(ensemble.particles)
    noise[tripped] = _observed_noise(chosen, own, draws[tripped])
    return noise


def _observed_noise(ensemble: Ensemble, innovation: Innovation, draws: Tensor) -> Tensor:
    """The least noise, in units of each component's spread, whose image has the covariance R.

    Regressing the noise onto the state instead would tie the unobserved components to the
    innovation, and throw them far off the attractor.
    """
    state = (ensemble.anomalies * covariance_scale(ensemble)).double()
    standard = state * inverse_spread(ensemble.particles)
    if standard.shape[-1] < standard.shape[-2]:
        # The operator, fitted as a linear map of the standardised components.
        gram = _ridged(standard.mT @ standard)
        operator = torch.linalg.solve_ex(gram, standard.mT @ innovation.scaled).result
        directions = torch.linalg.solve_ex(gram, standard.mT @ state).result
    else:
        # The same in an orthonormal basis of the members' span.
        root = torch.linalg.cholesky_ex(_ridged(standard @ standard.mT)).L
        operator = torch.linalg.solve_triangular(root, innovation.scaled, upper=False)
        directions = torch.linalg.solve_triangular(root, state, upper=False)
    fit = replace(innovation, scaled=operator)
    noise = fit.regress(draws, torch.linalg.inv_ex(_ridged(fit.gram())).inverse, directions)
    return centred(noise.to(ensemble.particles), ensemble)


def _ridged(gram: Tensor) -> Tensor:
    """Without the ridge, a direction with hardly any spread would get enormous noise."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    return gram + (_RIDGE * (diagonal.mean(-1, keepdim=True) + 1)).expand_as(diagonal).diag_embed()
