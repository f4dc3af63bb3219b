"""Precoder and STAR-RIS design, in JAX."""

from psagml import swarm
from psagml.backend.machine import configure_jax
from psagml.channels.fading import sample
from psagml.channels.geometry import line_of_sight
from psagml.channels.ray_tracing import from_sionna, trace_surface
from psagml.channels.scenario import Scenario
from psagml.errors import InputError
from psagml.files.channels import load_channels, save_channels
from psagml.files.results import load_result, save_result
from psagml.methods.baselines.ao import Ao, AoRestarts
from psagml.methods.baselines.wmmse import Wmmse
from psagml.methods.design_space import DesignSpace
from psagml.methods.dual_uplink.method import Structured, StructuredAdam, lstm_optimizer
from psagml.methods.general import General
from psagml.methods.paper import PsaGml, PsaGmlPlus, Pso, PsoAdam, PsoSgd, RefineOnly
from psagml.methods.registry import load_method, save_method
from psagml.methods.solve import solve
from psagml.model.choices import Choice
from psagml.model.design import Design
from psagml.model.fields import array
from psagml.model.modes import Mode, register_mode
from psagml.model.objectives import Maximize, Minimize
from psagml.model.orders import Order
from psagml.model.problem import Problem
from psagml.model.slices import Fading, Slots, Subcarriers
from psagml.model.solution import Solution
from psagml.model.spaces import Beams, Gain, Interval, Simplex, Space
from psagml.model.surfaces import Surface
from psagml.model.system import System
from psagml.numerics.linalg import hermitian_inverse
from psagml.optim.coordinatewise import coordinatewise
from psagml.optim.rule import LearnedRule
from psagml.physics.channel import composite_channel
from psagml.physics.precoders import regularized_zero_forcing, zero_forcing
from psagml.runner.batch import solve_many
from psagml.runner.dataset import make_dataset
from psagml.runner.sources import sample_many
from psagml.scoring.channel_error import expected_wsr
from psagml.scoring.evaluation import evaluate, wsr
from psagml.studies.beams import plot_beams
from psagml.studies.curves import Curve
from psagml.studies.plots import plot_coefficients, plot_history, plot_slices, plot_sweep
from psagml.studies.sweeps import sweep
from psagml.studies.table import load_sweep
from psagml.systems.active import Active
from psagml.systems.extra_beams import ExtraBeams
from psagml.systems.multicast import Multicast
from psagml.systems.noma import Noma
from psagml.systems.oma import Oma
from psagml.systems.rsma import RateSplitting
from psagml.systems.secrecy import Secrecy
from psagml.systems.uplink import Uplink
from psagml.training import train
from psagml.version import __version__

__all__ = [
    "Active",
    "Ao",
    "AoRestarts",
    "Beams",
    "Choice",
    "Curve",
    "Fading",
    "Multicast",
    "Slots",
    "Subcarriers",
    "Uplink",
    "line_of_sight",
    "Design",
    "DesignSpace",
    "ExtraBeams",
    "Gain",
    "General",
    "InputError",
    "Interval",
    "LearnedRule",
    "Maximize",
    "Minimize",
    "Mode",
    "Noma",
    "Oma",
    "Order",
    "Problem",
    "PsaGml",
    "PsaGmlPlus",
    "Pso",
    "PsoAdam",
    "PsoSgd",
    "RateSplitting",
    "RefineOnly",
    "Scenario",
    "Secrecy",
    "Simplex",
    "Solution",
    "Space",
    "Structured",
    "StructuredAdam",
    "Surface",
    "System",
    "Wmmse",
    "__version__",
    "array",
    "composite_channel",
    "configure_jax",
    "coordinatewise",
    "evaluate",
    "expected_wsr",
    "from_sionna",
    "hermitian_inverse",
    "load_channels",
    "load_method",
    "load_result",
    "load_sweep",
    "lstm_optimizer",
    "make_dataset",
    "plot_beams",
    "plot_coefficients",
    "plot_history",
    "plot_slices",
    "plot_sweep",
    "register_mode",
    "regularized_zero_forcing",
    "sample",
    "sample_many",
    "save_channels",
    "save_method",
    "save_result",
    "solve",
    "solve_many",
    "swarm",
    "sweep",
    "trace_surface",
    "train",
    "wsr",
    "zero_forcing",
]
