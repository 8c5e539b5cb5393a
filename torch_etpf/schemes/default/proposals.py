"""Making the most of the model's last noise, where its law is known."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_etpf.analysis.base import NoiseSampler
from torch_etpf.analysis.update import Update, select_updates
from torch_etpf.core.assembly import rebatched
from torch_etpf.core.context import independent_draws
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.schemes.default.split import Split
from torch_etpf.schemes.guide import Guide

_CHILDREN = 8
# More children pay when ESS/M falls below this, and some component owes this share to the noise.
_SHARP, _MUCH_NOISE = 0.6, 0.05

Way = tuple[Tensor, Callable[[Tensor], Update]]


def assimilated(
    split: Split, forecast: Ensemble, spread: Tensor, sampler: NoiseSampler | None
) -> Update:
    """The update of each batch entry, in the first way that is open to it.

    Args:
        split: Applies a likelihood.
        forecast: The survey's, or that with the guard's noise.
        spread: The entries that have such noise. Their members no longer follow from the model.
        sampler: Draws any further noise; None for independent draws.
    """
    survey, left = split.survey, torch.ones_like(spread)
    offset = 0.0 if survey.errors is None else survey.errors.offset

    def plain(entries: Tensor) -> Update:
        return split.update(forecast, survey.bound, entries, survey.context, offset)

    ways = [*_guided(split, sampler), *_multiplied(split, sampler)]
    result = None
    for entries, way in [*((entries & ~spread, way) for entries, way in ways), (left, plain)]:
        if (entries := entries & left).any():
            update = way(entries)
            result = select_updates(entries, update, result or update, survey.context)
            left = left & ~entries
    assert result is not None
    return result


def _guided(split: Split, sampler: NoiseSampler | None) -> Iterator[Way]:
    """For a linear sensor with Gaussian errors: update the parents, then guide their noise."""
    survey, context = split.survey, split.survey.context.child("guided")
    if survey.errors is None or survey.fit is None:
        return
    wanted = (split.shares.transform > 0) & (survey.curvature[1] == 0)
    if not wanted.any() or survey.split is None:
        return
    (parents, law), forecast = survey.split, survey.forecast
    guide = Guide(forecast.particles, survey.errors, survey.fit, law)

    def way(entries: Tensor) -> Update:
        prior = forecast.with_particles(parents)
        update = split.update(prior, guide.parents_likelihood(), entries, context)
        moved = update.ensemble
        if sampler is None:
            draws = independent_draws(moved.particles, law, context)
        else:
            draws = sampler(moved, law, context)
        children = moved.with_particles(guide.children(moved.particles, draws))
        return Update(children, update.log_evidence + guide.log_factor, update.diagnostics)

    yield wanted & guide.holds, way


def _multiplied(split: Split, sampler: NoiseSampler | None) -> Iterator[Way]:
    """For any other sharp likelihood: give each parent several children, and keep M of them."""
    survey, context = split.survey, split.survey.context.child("multiplied")
    forecast = survey.forecast
    # The choice among the children has no exact gradient.
    if (
        sampler is None
        or split.shares.kalman.all()
        or forecast.size <= forecast.particles.shape[-1] + 1
    ):
        return
    healthy = survey.effective_size >= _SHARP * forecast.size
    wanted = ~healthy & ~split.shares.kalman & (survey.noise_share.amax((-2, -1)) > _MUCH_NOISE)
    if not wanted.any() or survey.split is None:
        return
    parents, law = survey.split

    def way(entries: Tensor) -> Update:
        copies = rebatched(
            forecast,
            parents.repeat_interleave(_CHILDREN, -2),
            lambda weights: weights.repeat_interleave(_CHILDREN, -1) - math.log(_CHILDREN),
        )
        children = law.added(copies.particles, sampler(copies, law, context))
        return split.update(copies.with_particles(children), survey.bound, entries, context)

    yield wanted, way
