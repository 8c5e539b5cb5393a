"""Vector fields to be learned."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_etpf.core.callables import declared_keywords
from torch_etpf.core.checks import as_float_tensor, broadcasts_to, check_count, checked_positive
from torch_etpf.core.settings import check_sign

Scale = float | Sequence[float] | Tensor

# Combinations of standardised features with less variance than this count as redundant.
_REDUNDANT = 1e-5
_ROUND_OFF = 1e-12


class _Network(nn.Module):
    """Gated layers beside a linear map. It starts at zero, and works in the dtype of its input.

    A unit is a·b·sigmoid(βa) for two affine maps a and b: the SwiGLU of Shazeer (2020), with one
    learned β per layer. Physical laws are rich in products, which these units form exactly at
    β = 0, where they start.
    """

    def __init__(self, size: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        widths = [size, *(check_count(width, "A hidden layer's width") for width in hidden)]
        self.hidden = nn.ModuleList(
            nn.Linear(before, 2 * after) for before, after in itertools.pairwise(widths)
        )
        self.sharpness = nn.Parameter(torch.zeros(len(hidden)))
        self.output: nn.Linear | _WhitenedLinear = nn.Linear(size + widths[-1], outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, given: Tensor) -> Tensor:
        return _apply(self.output, self.features(given))

    def features(self, given: Tensor) -> Tensor:
        """What the last layer reads."""
        features = given
        for layer, sharpness in zip(self.hidden, self.sharpness.to(given), strict=True):
            gates, values = _apply(layer, features).chunk(2, -1)
            features = gates * values * (sharpness * gates).sigmoid()
        return torch.cat([given, features], -1)


class _WhitenedLinear(nn.Module):
    """The same map as `layer`, with parameters that weight the columns of `samples` whitened."""

    whitening: Tensor
    mean: Tensor

    def __init__(self, layer: Any, samples: Tensor) -> None:
        super().__init__()
        weight, bias = layer.weight.to(samples), layer.bias.to(samples)
        mean, spread = samples.mean(0), samples.std(0)
        spread = spread.masked_fill(spread <= _ROUND_OFF * mean.abs(), 1.0)
        standardised = (samples - mean) / spread
        variances, axes = torch.linalg.eigh(standardised.T @ standardised / len(samples))
        variances = variances.clamp_min(0.0)
        # 1/√variance, which falls back to 1 for the combinations that a wide layer has to spare.
        gains = (variances + _REDUNDANT**2).sqrt() / (variances + _REDUNDANT)
        whitening = axes * gains @ axes.T / spread
        slopes, offset = torch.linalg.solve(whitening, weight, left=False), bias + weight @ mean
        self.register_buffer("whitening", whitening.to(layer.weight))
        self.register_buffer("mean", (whitening @ mean).to(layer.weight))
        # The parameters stay the same objects, so that no optimiser is left with dead ones.
        self.slopes, self.offset = layer.parameters()
        self.slopes.copy_(slopes)
        self.offset.copy_(offset)

    @property
    def weight(self) -> Tensor:
        return self.slopes @ self.whitening

    @property
    def bias(self) -> Tensor:
        return self.offset - self.slopes @ self.mean


def _apply(layer: Any, features: Tensor) -> Tensor:
    return functional.linear(features, layer.weight.to(features), layer.bias.to(features))


class _ScaledField(nn.Module):
    """Holds the units in which a network's inputs and outputs are near 1."""

    center: Tensor
    scale: Tensor

    def __init__(self, size: int, center: Scale, scale: Scale, rate: float) -> None:
        super().__init__()
        self.rate = checked_positive(rate, "rate")
        for name, value in (("center", center), ("scale", scale)):
            tensor = as_float_tensor(value, name).detach().clone()
            check_sign(tensor, name, "positive" if name == "scale" else "any")
            if not broadcasts_to(tensor.shape, (size,)):
                raise ValueError(f"{name} must be one number or {size}, not {tuple(tensor.shape)}.")
            self.register_buffer(name, tensor.expand(size).clone())

    def _standardised(self, x: Tensor) -> Tensor:
        return (x - self.center.to(x)) / self.scale.to(x)

    def _in_units(self, slope: Tensor) -> Tensor:
        return slope * (self.rate * self.scale.to(slope))


class NeuralField(_ScaledField):
    """x′ = rate · scale · network((x − center) / scale), with no physics. It starts at zero.

    The network has gated hidden layers (SwiGLU) beside a linear map. Their gates start open, so
    one layer begins as a quadratic, and learns how far to depart from that.

    Args:
        size: The number of components, N.
        hidden: The widths of the hidden layers.
        center: The state's typical value: one number, or one per component.
        scale: The state's typical spread, likewise.
        rate: How many spreads the state typically moves in one unit of time.
        input_size: How many known inputs, `(U,)` or `(*batch, U)`, the network also reads.
    """

    def __init__(
        self,
        size: int,
        hidden: Sequence[int] = (32,),
        *,
        center: Scale = 0.0,
        scale: Scale = 1.0,
        rate: float = 1.0,
        input_size: int = 0,
    ) -> None:
        super().__init__(check_count(size, "size"), center, scale, rate)
        self.size, self.input_size = size, check_count(input_size, "input_size", 0)
        self.network = _Network(size + input_size, hidden, size)

    def forward(self, t: Any, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        if x.shape[-1] != self.size:
            raise ValueError(
                f"This NeuralField has {self.size} components, but the members have shape "
                f"{tuple(x.shape)}."
            )
        features = self._standardised(x)
        if self.input_size:
            features = torch.cat([features, self._for_each_member(inputs, x)], -1)
        return self._in_units(self.network(features))

    @torch.no_grad()
    def whiten(self, states: Tensor, inputs: Tensor | None = None) -> None:
        """Give the last layer, `network.output`, coordinates in which Adam converges faster.

        The field stays the same function. That layer's parameters now weight combinations of its
        features that are uncorrelated, and of variance 1, over `states`. Call it after a rough
        training, and go on with a new optimiser, whose rate is far lower for the other layers.
        Saved weights of a whitened field load only into a whitened one, whatever its `states`.

        Args:
            states: Typical states `(..., N)`, such as the observations.
            inputs: The inputs that go with them, `(..., U)`, if the field reads any.
        """
        given = self._standardised(_samples(states, "states", self.size).to(self.center.device))
        if self.input_size:
            if inputs is None:
                raise ValueError("This NeuralField reads inputs. Give those of the states.")
            inputs = _samples(inputs, "inputs", self.input_size).to(given)
            wanted, found = (*given.shape[:-1], self.input_size), tuple(inputs.shape)
            if found != wanted:
                raise ValueError(f"These states need inputs of shape {wanted}, not {found}.")
            given = torch.cat([given, inputs], -1)
        features = self.network.features(given.flatten(0, -2))
        rows, width = features.shape
        if rows <= width:
            raise ValueError(f"Whitening {width} features needs more states than {rows}.")
        if (given.flatten(0, -2).diff(dim=0) == 0).all():
            raise ValueError("The states are all the same. Give a sample of those that occur.")
        self.network.output = _WhitenedLinear(self.network.output, features)

    def _for_each_member(self, inputs: Tensor | None, x: Tensor) -> Tensor:
        row = None if inputs is None else torch.atleast_1d(inputs.to(x))
        wanted = (*x.shape[:-2], self.input_size)
        if row is None or row.shape[-1] != self.input_size or not broadcasts_to(row.shape, wanted):
            found = "none" if row is None else f"shape {tuple(row.shape)}"
            raise ValueError(f"This NeuralField needs inputs of shape {wanted}, and got {found}.")
        return row.unsqueeze(-2).expand(*x.shape[:-1], -1)


def _samples(value: Tensor, name: str, columns: int) -> Tensor:
    samples = as_float_tensor(value, name).double()
    if samples.ndim < 2 or samples.shape[-1] != columns:
        raise ValueError(f"{name} must have shape (..., {columns}), not {tuple(samples.shape)}.")
    if not samples.isfinite().all():
        raise ValueError(f"{name} must be finite. Leave out the rows with missing values.")
    return samples


class ConvolutionalField(_ScaledField):
    """A field on a ring of any number of sites, with the same local law at each. It starts at zero.

    xᵢ′ is a network of the sites i − radius to i + radius: one periodic convolution, followed by
    convolutions of width 1.

    Args:
        radius: How many neighbours on each side a site sees.
        hidden: The channels of the hidden layers.
        center: The state's typical value.
        scale: The state's typical spread.
        rate: How many spreads the state typically moves in one unit of time.
    """

    def __init__(
        self,
        radius: int = 2,
        hidden: Sequence[int] = (32,),
        *,
        center: float = 0.0,
        scale: float = 1.0,
        rate: float = 1.0,
    ) -> None:
        super().__init__(1, center, scale, rate)
        self.radius = check_count(radius, "radius", 0)
        self.network = _Network(2 * radius + 1, hidden, 1)

    def forward(self, t: Any, x: Tensor) -> Tensor:
        sites = self._standardised(x)
        offsets = range(-self.radius, self.radius + 1)
        stencils = torch.stack([sites.roll(-offset, -1) for offset in offsets], -1)
        return self._in_units(self.network(stencils).squeeze(-1))


class ResidualField(nn.Module):
    """Known physics plus a learned correction: x′ = physics(t, x) + correction(t, x).

    Args:
        physics: A vector field, as a module or a function. Its settings may be learned too.
        correction: Another, such as a `NeuralField`. Either gets the inputs if it declares them.
    """

    def __init__(self, physics: Callable[..., Tensor], correction: Callable[..., Tensor]) -> None:
        super().__init__()
        self.physics, self.correction = physics, correction
        parts = (physics, correction)
        if any(isinstance(part, type) or not callable(part) for part in parts):
            raise ValueError("physics and correction must be functions or module instances.")
        if any(declared_keywords(part, "context", after=2) for part in parts):
            raise ValueError("The parts of a ResidualField cannot draw noise. Use GaussianNoise.")
        self._read_inputs = [bool(declared_keywords(part, "inputs", after=2)) for part in parts]

    def forward(self, t: Any, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        known, learned = (
            part(t, x, inputs=inputs) if reads and inputs is not None else part(t, x)
            for part, reads in zip((self.physics, self.correction), self._read_inputs, strict=True)
        )
        return known + learned
