"""A band on the device. Its data go there once, and each fit sends only what has changed."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxpolcal.model.chain import Chain
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solver.channels import fit_channels
from jaxpolcal.solver.devices import choose_sizes, find_devices
from jaxpolcal.solver.evidence import Pooled, Request, pool_evidence
from jaxpolcal.solver.jitter import extra_variance
from jaxpolcal.solver.padding import Columns, find_columns, find_padding, pad_problem
from jaxpolcal.solver.problem import Common, Fit, Guess, Problem
from jaxpolcal.solver.programs import Signature, placement, program

_WORKING_BYTES = 1000  # for each observation and parameter, or state, of a channel; roughly


class _Mailbox:
    """Remembers what is on the device, so that it is not sent again."""

    def __init__(self, devices: tuple):
        self._devices = devices
        self._sent: dict[Any, tuple[np.ndarray, jax.Array]] = {}

    def send(self, label: str, tree: Any, split: Callable[[np.ndarray], bool]) -> Any:
        def one(path: tuple, leaf: Any) -> jax.Array:
            key, leaf = label + jax.tree_util.keystr(path), np.asarray(leaf)
            if key not in self._sent or not np.array_equal(
                self._sent[key][0], leaf, equal_nan=True
            ):
                self._sent[key] = leaf, jax.device_put(leaf, placement(self._devices, split(leaf)))
            return self._sent[key][1]

        return jax.tree.map_with_path(one, tree)

    def keep(self, key: str, result: jax.Array) -> None:
        """Notes that a result is there, in case the next call starts from it."""
        self._sent[key] = np.asarray(result), result


class Residence:
    """NumPy in and out. The fit is in float64, and leaves the caller's precision alone."""

    def __init__(
        self,
        response: Response,
        chain: Chain,
        problem: Problem,
        parameters: int,
        device: str | None,
    ):
        self._built_in = response in RESPONSES.values() and not chain.own
        self._response, self._problem, self._devices = response, problem, find_devices(device)
        self._channels, self._padding = len(problem.centre), find_padding(problem)
        states = sum(track.data[0, :, 0].size for track in problem.tracks) // 4
        working = _WORKING_BYTES * (parameters * len(self._padding.source) + states)
        data = sum(leaf.nbytes for leaf in jax.tree.leaves(problem))
        self._sizes = choose_sizes(self._devices, self._channels, working, data)
        self._chunks = range(0, self._channels, self._sizes.chunk)
        self._data: dict[int, Problem] = {}
        self._common = _Mailbox(self._devices)
        self._mailboxes = {first: _Mailbox(self._devices) for first in self._chunks}

    def fit(self, guess: Guess, common: Common) -> Fit:
        """Fits every channel, for what they share."""
        shape = Fit._make(Fit._fields)._replace(states=("states",) * len(self._problem.tracks))

        def chunk(first: int) -> Fit:
            results = self._call(fit_channels, sent, first, columns, guess)
            fit = jax.tree.unflatten(jax.tree.structure(shape), results)
            for name in ("values", "flux", "weight"):
                self._mailboxes[first].keep(f"guess[0].{name}", getattr(fit, name))
            if not self._sizes.resident:
                self._mailboxes[first] = _Mailbox(self._devices)
            fit = jax.tree.map(lambda x: x[: self._channels - first], jax.device_get(fit))
            return self._padding.unpad(fit, columns)

        (columns, sent), fit = self._padded(common), None
        for first, part in zip(self._chunks, in_parallel(chunk, self._chunks), strict=True):
            if len(self._chunks) == 1:
                return part
            fit = fit or jax.tree.map(
                lambda x: np.empty((self._channels, *x.shape[1:]), x.dtype), part
            )
            jax.tree.map(partial(_fill, first), fit, part)
        assert fit is not None
        return fit

    def evidence(
        self, guess: Guess, common: Common, coordinates: Mapping[str, np.ndarray]
    ) -> tuple[Pooled, Float[np.ndarray, "channels p coordinates"]]:
        """On the terms that have `coordinates`, which must be in the solver's order."""
        padded, places = self._padding.coordinates(common.chain, coordinates)
        wanted = np.flatnonzero([name in coordinates for name in common.chain.terms])
        coupling = np.empty((*guess.values.shape, len(places)), np.float32)

        def chunk(first: int) -> list[jax.Array]:
            *sums, own = self._call(pool_evidence, request, first, columns, guess)
            own = jax.device_get(own)[: self._channels - first]
            _fill(first, coupling, columns.unpad(own, 1).take(places, 2))
            return sums

        columns, sent = self._padded(common)
        request, real = Request(sent, self._send(padded)), self._padding.real
        with jax.enable_x64(True):
            sums = jax.device_get(reduce(_add, in_parallel(chunk, self._chunks)))
        gradient, information, moments, eliminated = (sum(x[1:], x[0]) for x in sums)
        pooled = Pooled(
            gradient[np.ix_(wanted, real)],
            information[np.ix_(wanted, wanted, real)],
            moments[:, wanted][..., real],
            eliminated.take(places, 0).take(places, 1),
        )
        return pooled, coupling

    def expect(self, guess: Guess, common: Common, coordinates: Mapping[str, np.ndarray]) -> None:
        """Starts to compile the fit, and beside it the evidence on those coordinates."""
        columns, sent = self._padded(common)
        self._program(fit_channels, sent, 0, columns, guess)
        padded, _ = self._padding.coordinates(common.chain, coordinates)
        self._program(pool_evidence, Request(sent, self._send(padded)), 0, columns, guess)

    def extra_variance(
        self, guess: Guess, common: Common, covariance: Float[np.ndarray, "channels p p"]
    ) -> Float[np.ndarray, "channels p p"]:
        def chunk(first: int) -> np.ndarray:
            (extra,) = self._call(extra_variance, sent, first, columns, guess, covariance)
            return columns.unpad(jax.device_get(extra)[: self._channels - first], 1, 2)

        columns, sent = self._padded(common)
        covariance = columns.pad(covariance, 1, 2)
        return np.concatenate(list(in_parallel(chunk, self._chunks)))

    def _padded(self, common: Common) -> tuple[Columns, Common]:
        """On the devices."""
        columns = find_columns(self._problem, common)
        return columns, self._send(self._padding.common(common, columns))

    def _send(self, tree: Any) -> Any:
        """To every device."""
        with jax.enable_x64(True):
            return self._common.send("common", tree, lambda _: False)

    def _cut(self, first: int, tree: Any, compact: bool = False) -> Any:
        """One chunk's channels, with the last repeated to fill it."""
        index = np.minimum(np.arange(first, first + self._sizes.chunk), self._channels - 1)
        return jax.tree.map(lambda x: x if compact and len(x) < self._channels else x[index], tree)

    def _call(self, *arguments: Any) -> list[jax.Array]:
        """Runs a `_program`."""
        compiled, leaves = self._program(*arguments)
        with jax.enable_x64(True):
            return jax.block_until_ready(compiled.result()(*leaves))

    def _program(
        self,
        function: Callable,
        common: Any,
        first: int,
        columns: Columns,
        guess: Guess,
        *others: Any,
    ) -> tuple[Future, list[jax.Array]]:
        """Also gives the leaves of one chunk's arguments, on the device."""
        guess, *rest = self._cut(first, (guess, *others))
        inside = np.arange(first, first + self._sizes.chunk) < self._channels
        guess = guess._replace(max_iterations=guess.max_iterations * inside)
        guess = self._padding.guess(guess, columns)
        with jax.enable_x64(True):
            data = self._data.get(first) or self._upload(first)
            sent = self._mailboxes[first].send("guess", (guess, *rest), lambda _: True)
        leaves, structure = jax.tree.flatten((common, data, *sent))
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        alike = len(jax.tree.leaves(common))
        split = tuple(k >= alike and len(x) == self._sizes.chunk for k, x in enumerate(leaves))
        signature = Signature(
            function, self._response, self._sizes.group, structure, shapes, split, self._built_in
        )
        return program(signature, self._devices), leaves

    def _upload(self, first: int) -> Problem:
        data = pad_problem(self._cut(first, self._problem, compact=True))
        places = jax.tree.map(lambda x: placement(self._devices, len(x) > 1), data)
        data = jax.device_put(data, places)
        if self._sizes.resident:
            self._data[first] = data
        return data


@jax.jit
def _add(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
    return [x + y for x, y in zip(first, second)]


def _fill(first: int, whole: np.ndarray, part: np.ndarray) -> None:
    whole[first : first + len(part)] = part
