"""The methods whose results have changed since release 0.1.0, for runs that were cut under it."""

from torch import nn

from torch_etpf.analysis import Hybrid
from torch_etpf.analysis.base import sampler_of
from torch_etpf.dynamics import GaussianNoise
from torch_etpf.filtering import Filter
from torch_etpf.schemes import Recommended

EARLIER_METHOD = (
    "This run was begun under an earlier release, and its method has changed since. Its earlier "
    "rows come from the earlier method, and its scores mix the two. For the present method alone, "
    "run it again with --overwrite."
)


def has_changed(model: Filter) -> bool:
    """Whether this filter gave other results under release 0.1.0."""
    if _holds(model.analysis, Recommended, Hybrid):
        return True
    # Then all noise was independent.
    return sampler_of(model.analysis) is not None and _holds(model.dynamics, GaussianNoise)


def _holds(component: object, *kinds: type) -> bool:
    modules = component.modules() if isinstance(component, nn.Module) else ()
    return any(isinstance(module, kinds) for module in modules)
