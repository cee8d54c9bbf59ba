"""Which device samples: the one that is asked for, or else the one that should be faster.

However few its chains, a GPU's sweep takes the time to launch its kernels. So it gains only if a
core's share of the sweep would take longer than that.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax

from jaxfts.assembly import Model
from jaxfts.assembly.specification import has_term
from jaxfts.compiling.platform import setting
from jaxfts.sampling.layout import cores, default_devices
from jaxfts.terms import Trend

_PLATFORMS = ("cpu", "gpu")
# The cells that a core sweeps while a GPU launches one sweep's kernels, at 5 µs each. There are
# some 400 beside 0.15 µs a cell, and with a trend some 3,000 beside 0.4 µs.
_BREAK_EVEN_CELLS, _BREAK_EVEN_CELLS_WITH_TREND = 15_000, 40_000
_IS_CHOSEN: ContextVar[bool] = ContextVar("is_chosen", default=False)


class Work(NamedTuple):
    """What one sweep covers: the chains of all the data sets that can run side by side."""

    chains: int
    cells: int  # of each chain
    has_trend: bool

    @classmethod
    def of(cls, model: Model, chains: int, cells: int) -> "Work":
        return cls(chains, cells, has_term(model, Trend))

    def suits_gpu(self, cores: int) -> bool:
        least = _BREAK_EVEN_CELLS_WITH_TREND if self.has_trend else _BREAK_EVEN_CELLS
        return math.ceil(self.chains / cores) * self.cells > least


class Machine(NamedTuple):
    """What JAX offers.

    Attributes:
        devices: by platform.
        default: the platform that JAX would use.
        fixed_by: the user's setting that names that platform, if there is one.
    """

    devices: Mapping[str, Sequence[Any]]
    default: str
    cores: int
    fixed_by: str | None = None


class Choice(NamedTuple):
    """A platform, with its devices and the reason in words."""

    platform: str
    where: str
    why: str

    def __str__(self) -> str:
        return f"on {self.where}: {self.why}"


def choose(device: str | None, work: Work, machine: Machine) -> Choice:
    """``device`` is None, or a platform that the machine has."""
    platform, why = _platform_and_reason(device, work, machine)
    devices = machine.devices[platform]
    if platform == "cpu":
        where = _counted(machine.cores, "CPU core")
        where += f", as {len(devices)} devices" * (len(devices) > 1)
    else:
        where = f"{_counted(len(devices), platform.upper())} ({devices[0].device_kind})"
    return Choice(platform, where, why)


def _platform_and_reason(device: str | None, work: Work, machine: Machine) -> tuple[str, str]:
    if device is not None:
        return device, f'`device="{device}"` asks for it'
    if machine.fixed_by:
        return machine.default, f"{machine.fixed_by} asks for it"
    if machine.default == "cpu" and "gpu" not in machine.devices:
        return "cpu", "JAX finds no GPU"
    if machine.default != "gpu" or "cpu" not in machine.devices:
        return machine.default, "that is JAX's default"
    size = f"{_counted(work.chains, 'chain')} of {work.cells:,} cells"
    if work.suits_gpu(machine.cores):
        return "gpu", f"it should be faster than the CPU for {size}"
    return "cpu", f"the GPU would likely be slower for only {size}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def find_machine() -> Machine:
    devices = {}
    for platform in _PLATFORMS:
        with suppress(RuntimeError):  # JAX has no such back end
            devices[platform] = jax.local_devices(backend=platform)
    default = default_devices()
    devices[default[0].platform] = default
    fixed_by = "JAX_PLATFORMS" if jax.config.jax_platforms else None  # type: ignore[attr-defined]
    if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        fixed_by = "jax.default_device"
    return Machine(devices, default[0].platform, cores(), fixed_by)


def check_device(device: object, *, is_local: bool = True) -> None:
    """Refuse a bad value, and if this machine is to sample, a device that it lacks."""
    if device is None:
        return
    if not (isinstance(device, str) and device in _PLATFORMS):
        raise ValueError(
            f"`device=` must be cpu or gpu, not {device!r}; leave it out for the one that suits "
            "the work."
        )
    if is_local and device not in find_machine().devices:
        raise ValueError(
            f'`device="{device}"` asks for a {device.upper()}, but {_cause_and_cure(device)}; or '
            "leave out `device=`."
        )


def _cause_and_cure(device: str) -> str:
    allowed = jax.config.jax_platforms  # type: ignore[attr-defined]
    names = {"cpu"} if device == "cpu" else {"gpu", "cuda", "rocm"}
    if allowed and names.isdisjoint(allowed.split(",")):
        return f"JAX_PLATFORMS={allowed} hides any. Unset that variable"
    if find_spec("jax_plugins") is None:
        return (
            'this JAX is built for the CPU alone. For an NVIDIA GPU, pip install "jax[cuda13]", '
            'or "jax[cuda12]" with an older driver'
        )
    return "JAX finds none. See that nvidia-smi lists one, and CUDA_VISIBLE_DEVICES allows it"


@contextmanager
def on_device(device: str | None, work: Work | None) -> Iterator[Choice | None]:
    """Within this, and in this thread alone, chains run on the chosen device.

    It yields the choice, or None if there is nothing to tell: there are no chains, and so no
    ``work``, or an enclosing call has chosen for them all.
    """
    check_device(device)
    if device is None and (work is None or _IS_CHOSEN.get()):
        yield None
        return
    machine = find_machine()
    choice = None if work is None else choose(device, work, machine)
    platform = choice.platform if choice else device
    # JAX's own default stays if it can, since that may be one device of several.
    moved = nullcontext() if platform == machine.default else jax.default_device(platform)
    with moved, setting(_IS_CHOSEN, True):
        yield choice
