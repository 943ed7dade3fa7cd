"""Where the fit runs, and how many channels it takes at once."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxpolcal.errors import CalibrationError

_CPU_CHANNELS = 16  # more would only wait longer for the slowest channel
_GPU_CHANNELS = 512  # two of the paper's runs; not tuned on a GPU
_HOST_BYTES = 3 * 2**29  # for one chunk, in the fit or on its way there
_DEVICE_SHARE = 4  # a chunk gets one part in this of a GPU's memory, and XLA's scratch the rest
_DEVICE_BYTES = 2**32  # assumed of a GPU that does not say


def find_devices(kind: str | None = None) -> tuple[Any, ...]:
    """All the local devices of a kind, or of JAX's default kind."""
    if kind not in (None, "cpu", "gpu"):
        raise CalibrationError(f"unknown device {kind!r}; there are: cpu, gpu")
    try:
        return tuple(jax.local_devices(backend=kind))
    except RuntimeError as error:
        raise CalibrationError(
            f"JAX finds no {(kind or 'device').upper()} here. For an NVIDIA GPU, install its "
            "driver and jaxpolcal's `cuda` extra; otherwise use --device cpu"
        ) from error


def chunk_size(devices: Sequence[Any], channels: int, channel_bytes: int) -> int:
    """Channels in a chunk: a power of two for each device, so that few sizes are ever compiled."""
    most, memory = _CPU_CHANNELS, _HOST_BYTES // len(devices)
    if devices[0].platform != "cpu":
        most = _GPU_CHANNELS
        limit = (devices[0].memory_stats() or {}).get("bytes_limit", _DEVICE_BYTES)
        memory = min(2 * memory, limit // _DEVICE_SHARE)
    needed = 2 ** (-(-channels // len(devices)) - 1).bit_length()
    fitting = 2 ** max((memory // channel_bytes).bit_length() - 1, 0)
    return min(most, needed, fitting) * len(devices)
