"""Draws from `torch.distributions` that follow the filter's seeds.

A family draws only from the global generator, and how much of it a rejection sampler uses depends
on every parameter. So each seed gets a distribution that holds its own entry alone.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform

from torch_etpf.core.copies import changed
from torch_etpf.core.global_generators import borrowed_for, reseed
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.streams import RandomStreams
from torch_etpf.core.tracing import is_traced

_ADVICE = (
    "Keep each of its parameters as a tensor attribute named in arg_constraints, or give the "
    "filter one seed for the whole batch."
)


def sample(
    distribution: Distribution, streams: RandomStreams | None, name: str, local: bool
) -> Tensor:
    """One draw. If `local`, the first dimension counts sites, which all get the same seeds."""
    if not isinstance(distribution, Distribution):
        raise ValueError(
            f"sample takes a torch.distributions.Distribution, such as Poisson(rate), not "
            f"{type(distribution).__name__}."
        )
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    if streams is None:
        if not local:
            return _draw(distribution)
        streams = RandomStreams(int(torch.randint(2**62, (), device="cpu")), 0)
    seeds = streams.torch_seeds(name)
    batch = _batch_of(distribution, len(seeds), local)
    device = next((tensor.device for tensor in _tensors(distribution)), torch.device("cpu"))
    with borrowed_for(streams.thread, device):
        if batch.numel() == 1:
            reseed(seeds[0], device)
            return _draw(distribution)
        draws = []
        for index, entry in enumerate(_entries(distribution, batch)):
            reseed(seeds[index % len(seeds)], device)
            draws.append(_draw_entry(entry))
    return torch.cat(draws).reshape(distribution.batch_shape + distribution.event_shape)


def _draw(distribution: Distribution) -> Tensor:
    if _reparameterised(distribution):
        return distribution.rsample()
    drawn, traced = distribution.sample(), [t for t in _tensors(distribution) if is_traced(t)]
    if not (traced and drawn.is_floating_point()):
        return drawn
    advice = "Use a family that has rsample, or detach its parameters to leave that path out."
    return without_gradient(drawn, f"A draw from {type(distribution).__name__}", advice, *traced)


def _draw_entry(entry: Distribution) -> Tensor:
    problem = f"This {type(entry).__name__} cannot be drawn for one batch entry at a time"
    try:
        drawn = _draw(entry)
    except (RuntimeError, IndexError) as error:
        if isinstance(error, NotImplementedError):
            raise
        raise ValueError(f"{problem}: {error} {_ADVICE}") from error
    if drawn.shape != (expected := tuple(entry.batch_shape + entry.event_shape)):
        raise ValueError(f"{problem}: it gave shape {tuple(drawn.shape)} for {expected}. {_ADVICE}")
    return drawn


def _reparameterised(distribution: Distribution) -> bool:
    family: type = type(distribution)
    if not distribution.has_rsample or _overrides_only_sample(family):
        return False
    base = vars(distribution).get("base_dist")
    return not isinstance(base, Distribution) or not base.has_rsample or _reparameterised(base)


@functools.lru_cache(maxsize=256)
def _overrides_only_sample(family: type) -> bool:
    """Whether the `rsample` that a subclass inherits would ignore its own `sample`."""
    latest = next(vars(base) for base in family.__mro__ if {"sample", "rsample"} & set(vars(base)))
    return "rsample" not in latest


def _batch_of(distribution: Distribution, count: int, local: bool) -> torch.Size:
    """The leading dimensions that count the sites and the seeds."""
    shape = distribution.batch_shape
    for rank in range(local, len(shape) + 1):
        if math.prod(shape[local:rank]) == count:
            return shape[:rank]
    raise ValueError(
        f"The {type(distribution).__name__} has batch_shape {tuple(shape)}, which must start with "
        f"{'the sites and ' if local else ''}the batch's shape, since {count} seeds each draw "
        "their own entry. Expand it, as in distribution.expand(x.shape)."
    )


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Distribution):
        for part in vars(value).values():
            yield from _tensors(part)


def _entries(distribution: Distribution, batch: torch.Size) -> list[Distribution]:
    """A copy for each entry, in which the batch's dimensions have size 1."""
    shape, event = distribution.batch_shape, distribution.event_shape
    ranks = _parameter_ranks(distribution)
    parts = {}
    for name, value in vars(distribution).items():
        # A family names its other forms of a parameter after that parameter.
        rank = next((rank for known, rank in ranks.items() if f"_{name}".endswith(known)), None)
        parts[name] = _split(value, batch, shape, event, rank)
    entries = _copies(distribution, parts, batch)
    own = torch.Size([1] * len(batch)) + shape[len(batch) :]
    for entry in entries:
        Distribution.__init__(entry, own, event, validate_args=False)
    return entries


def _parameter_ranks(distribution: Distribution) -> dict[str, int]:
    try:
        return {f"_{name}": rule.event_dim for name, rule in distribution.arg_constraints.items()}
    except NotImplementedError:
        return {}


def _split(
    value: Any, batch: torch.Size, shape: torch.Size, event: torch.Size, rank: int | None = None
) -> Sequence[Any] | None:
    """Each entry's part of an attribute of a distribution of this shape, or None if it is shared.

    `rank` is the number of a tensor's last dimensions that make one value of the parameter.
    """
    if isinstance(value, Tensor):
        rank = max(len(event), value.ndim - len(shape)) if rank is None else rank
        return _split_tensor(value, batch, value.ndim - rank - len(shape) + len(batch))
    if isinstance(value, Distribution):
        inner = value.batch_shape
        spans = len(inner) >= len(shape) and inner[: len(batch)] == batch
        return _entries(value, batch) if spans else None
    if isinstance(value, Transform):
        return _split_transform(value, batch, shape + event)
    if type(value) is dict:
        rows = _split(list(value.values()), batch, shape, event)
        return rows and [dict(zip(value, row, strict=True)) for row in rows]
    if type(value) in (list, tuple):
        columns = [_split(part, batch, shape, event) for part in value]
        if any(columns):
            full = (own or [part] * batch.numel() for own, part in zip(columns, value, strict=True))
            return [type(value)(row) for row in zip(*full, strict=True)]
    return None


def _split_transform(
    transform: Transform, batch: torch.Size, shape: torch.Size, owner: Transform | None = None
) -> list[Transform] | None:
    parts = {
        name: _split_transform(part, batch, shape, transform)
        if isinstance(part, Transform)
        else _split(part, batch, shape, torch.Size())
        for name, part in vars(transform).items()
        if part is not owner  # a transform and its inverse hold each other
    }
    return _copies(transform, parts, batch) if any(parts.values()) else None


def _split_tensor(tensor: Tensor, batch: torch.Size, reach: int) -> list[Tensor] | None:
    """`reach` says how many of the tensor's first dimensions line up with the batch's last."""
    if not 0 < reach <= len(batch):
        return None
    if any(size not in (1, full) for size, full in zip(tensor.shape, batch[-reach:], strict=False)):
        return None
    parts = [tensor.expand(*batch, *tensor.shape[reach:])]
    for dim in range(len(batch)):
        parts = [one for part in parts for one in part.split(1, dim)]
    return parts


def _copies(whole: Any, parts: dict[str, Sequence[Any] | None], batch: torch.Size) -> list[Any]:
    own = {name: part for name, part in parts.items() if part is not None}
    return [
        changed(whole, **{name: part[index] for name, part in own.items()})
        for index in range(batch.numel())
    ]
