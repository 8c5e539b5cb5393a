"""Dynamics that move members through time, and their noise."""

from torch_etpf.dynamics.black_box import BlackBox
from torch_etpf.dynamics.maps import MapDynamics
from torch_etpf.dynamics.noise import GaussianNoise
from torch_etpf.dynamics.ode.dynamics import ODEDynamics
from torch_etpf.dynamics.transition import Transition

__all__ = [
    "BlackBox",
    "GaussianNoise",
    "MapDynamics",
    "ODEDynamics",
    "Transition",
]
