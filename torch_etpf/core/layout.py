"""What the components of an ensemble's members are."""

from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.settings import per_component
from torch_etpf.core.sites import Sites


@dataclass(frozen=True, eq=False)
class Layout:
    """What a layer may know about the components of its members, as `context.layout`.

    Names, bounds and places are those of the whole state, also at a site of `Localized`.

    Attributes:
        names: The names of the present state's components, where they are known.
        bounds: The lowest and highest allowed values, each a scalar or one per component.
        earlier: How many of the state's last components are earlier states that a smoother carries.
        extra: How many components follow the state's, such as the draws of a scheme's noise.
        local: Whether the first batch dimension counts sites. Each owns only its first component,
            and its others are predicted observations.
        counts: The places of the components that are whole numbers.
        angles: The places of those that lie on a circle. An analysis gets them unwrapped.
        accumulators: The places of those from which each forecast starts at 0.
    """

    names: tuple[str, ...] | None = None
    bounds: tuple[Tensor, Tensor] | None = None
    earlier: int = 0
    extra: int = 0
    local: bool = False
    _sites: Sites | None = None
    _: KW_ONLY
    counts: tuple[int, ...] = ()
    angles: tuple[int, ...] = ()
    accumulators: tuple[int, ...] = ()
    # Whether the names are from `components=`, and whether that also gave their kinds.
    _named: bool = False
    _typed: bool = False

    def owned(self, members: Tensor) -> Tensor:
        """The components whose update is kept: all of them, or a site's first."""
        return members[..., :1] if self.local else members

    def per_component(
        self, value: float | Tensor, members: Tensor, name: str, neutral: float = 0.0
    ) -> float | Tensor:
        """A number, or one per component of the state, shaped to broadcast over `members`.

        A site gets the value of the component that it owns. Where there is one per component, the
        `extra` ones get `neutral`. `name` is for error messages.
        """
        if not isinstance(value, Tensor) or value.shape[-1:] <= (1,):
            return per_component(value, members, name)
        if value.shape[-1] == whole_size(self, members) - self.extra:
            value = pad(value, (0, self.extra), value=neutral)
        return lined_up(self, value, members, name)


def directions(layout: Layout, size: int) -> int:
    """How many of `size` components vary freely. Earlier states mostly follow the present one."""
    return size if layout.local else size - layout.earlier


def at_sites(layout: Layout, sites: Sites) -> Layout:
    """The layout of the local problems."""
    return replace(layout, local=True, _sites=sites)


def of_trajectories(layout: Layout, size: int) -> Layout:
    """What is declared of one state, repeated for all that members of `size` components hold."""
    one = len(layout.names or ()) or size
    if one == size or not layout._typed:
        return layout

    def repeated(places: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(first + place for first in range(0, size, one) for place in places)

    bounds = layout.bounds and (
        layout.bounds[0].tile(size // one),
        layout.bounds[1].tile(size // one),
    )
    return replace(
        layout, bounds=bounds, counts=repeated(layout.counts), angles=repeated(layout.angles)
    )


def sites_of(layout: Layout) -> Sites | None:
    """The sites of `Localized`, inside it."""
    return layout._sites


def whole_size(layout: Layout, members: Tensor) -> int:
    """The number of components of the whole problem, of which `members` may be the sites."""
    return members.shape[-1] if layout._sites is None else layout._sites.size


def lined_up(layout: Layout, value: Tensor, members: Tensor, name: str) -> Tensor:
    """One value for each component of the whole problem, shaped to broadcast over `members`."""
    if layout._sites is None:
        return torch.as_tensor(per_component(value, members, name), device=value.device)
    whole = (*members.shape[1:-2], layout._sites.size)
    if not broadcasts_to(value.shape, whole):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}. Inside Localized it must be a scalar, or one "
            f"for each of the state's {whole[-1] - layout.extra} components."
        )
    return layout._sites.own(value.expand(whole)).unsqueeze(-1)
