"""Where the fit runs, and how many channels it takes at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxpolcal.errors import CalibrationError

CPU_GROUP = 8  # channels whose working arrays fit in the cache
_CPU_GROUPS = 8  # in every chunk, so that runs of any width share compiled code
_GPU_CHUNK = 512  # two of the paper's runs; not tuned on a GPU
_HOST_BYTES = 2**27  # for a group's working arrays
_HOST_RESIDENT = 2**28  # of a band's data, beyond which a second copy would rule the peak memory
_DEVICE_SHARE = 8  # of a GPU's memory, for the data and for a group; four bands can be under way
_DEVICE_BYTES = 2**32  # assumed of a GPU that does not say

worker_number: int | None = None  # among the workers on this machine, if this process is one


class Sizes(NamedTuple):
    chunk: int  # channels in one call, over all devices
    group: int  # channels that one device fits under `vmap`
    resident: bool  # whether the band's data stay on the devices between calls


def find_devices(kind: str | None = None) -> tuple[Any, ...]:
    """All the local devices of a kind, or of JAX's default kind. A batch's worker gets one."""
    if kind not in (None, "cpu", "gpu"):
        raise CalibrationError(f"unknown device {kind!r}; there are: cpu, gpu")
    try:
        every = tuple(jax.local_devices(backend=kind))
    except RuntimeError as error:
        raise CalibrationError(
            f"JAX finds no {(kind or 'device').upper()} here. For an NVIDIA GPU, install its "
            "driver and jaxpolcal's `cuda` extra; otherwise use --device cpu"
        ) from error
    return every if worker_number is None else (every[worker_number % len(every)],)


def choose_sizes(devices: Sequence[Any], channels: int, working: int, data: int) -> Sizes:
    """`working` is the bytes that one channel needs while it is fitted, and `data` the band's."""
    each = -(-channels // len(devices))
    if devices[0].platform == "cpu":
        group = min(CPU_GROUP, _power_of_two(_HOST_BYTES // working))
        return Sizes(_CPU_GROUPS * group * len(devices), group, data <= _HOST_RESIDENT)
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _DEVICE_BYTES) // _DEVICE_SHARE
    group = min(_GPU_CHUNK, _power_of_two(2 * each - 1), _power_of_two(memory // working))
    return Sizes(group * len(devices), group, data <= memory * len(devices))


def _power_of_two(limit: int) -> int:
    """The largest that is within the limit, or else 1."""
    return 2 ** max(limit.bit_length() - 1, 0)
