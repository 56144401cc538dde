"""The processes of one fit, and what they send one another through torch.distributed.

Every method is a collective: all processes must call it, in the same order. Only numbers, bytes and JSON
are sent. torch's own collectives for objects would unpickle what arrives.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from sarscore.errors import SarscoreError

# A sum of up to so many values is sent straight to every process. all_reduce would take a step for each one.
_DIRECT_VALUES = 1 << 16


class Processes:
    """A process group, as seen from process number `rank` of `count`.

    `sent` counts the bytes that this process has sent to others through `exchange`.
    """

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise SarscoreError(
                "A fit across processes needs a process group. Start the script with torchrun, and call "
                'torch.distributed.init_process_group("gloo") first.'
            )
        self._group, self._lost, self.sent = group, "", 0
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise SarscoreError("This process is not in group=. Only the group's members may call the fit.")
        on_gpu = dist.get_backend(group) == "nccl"
        self.device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")

    def _call(self, collective: Callable[..., object], *arguments: Any) -> None:
        """Run a collective. Once contact is lost, every later call fails too, even if that was caught."""
        if not self._lost:
            try:
                collective(*arguments, group=self._group)
                return
            except RuntimeError as error:
                self._lost = first_sentence(error)
        raise SarscoreError(
            "The fit lost contact with another process, which has died or stopped answering, so there is no "
            "result. That process's own output gives the cause; if it has none, it may have run out of "
            f"memory. (Process {self.rank} saw: {self._lost})"
        )

    def summed(self, share: Tensor) -> Tensor:
        """Return the elementwise sum of all processes' tensors, added up in 64 bits."""
        wide = torch.float64 if share.is_floating_point() else torch.int64
        if share.numel() * self.count <= _DIRECT_VALUES:
            return self.stacked(share).sum(0, dtype=wide).to(share.dtype)
        total = share.detach().to(self.device, wide, copy=True).contiguous()
        self._call(dist.all_reduce, total)
        return total.to(share)

    def stacked(self, share: Tensor) -> Tensor:
        """Return all processes' tensors in order of rank, with shape (count, *share.shape)."""
        copies = share.detach().to(self.device).expand(self.count, *share.shape).contiguous()
        shares = torch.empty_like(copies)
        self._call(dist.all_to_all_single, shares, copies)
        return shares.to(share.device)

    def each(self, number: int | np.integer) -> np.ndarray:
        """Return all processes' whole numbers in order of rank, with shape (count,)."""
        return self.stacked(torch.tensor(int(number))).numpy()

    def total(self, number: int | np.integer | np.bool_) -> int:
        """Return the sum of all processes' whole numbers. For truth values, it counts the true ones."""
        return int(self.summed(torch.tensor(int(number))))

    def exchange(self, rows: Tensor, sending: Sequence[int], receiving: Sequence[int], out: Tensor) -> Tensor:
        """Send `sending[p]` consecutive rows to each process p, and return `out`.

        `out` is filled with `receiving[p]` rows from each process p, in order of rank.
        """
        self.sent += (len(rows) - sending[self.rank]) * rows[:1].numel() * rows.element_size()
        arrived = out if out.device == self.device else torch.empty_like(out, device=self.device)
        self._call(dist.all_to_all_single, arrived, rows.to(self.device), list(receiving), list(sending))
        return out if arrived is out else out.copy_(arrived)

    def expected(self, sending: Sequence[int]) -> list[int]:
        """Return how many rows each process will send here, given how many this one sends to each."""
        ones = [1] * self.count
        return self.exchange(torch.tensor(sending), ones, ones, torch.tensor(ones)).tolist()

    def delivered(
        self, array: np.ndarray, sending: Sequence[int], receiving: Sequence[int] | None = None
    ) -> np.ndarray:
        """Return what arrives from an `exchange` of NumPy vectors, which must all have one dtype."""
        receiving = self.expected(sending) if receiving is None else receiving
        arrived = np.empty(sum(receiving), array.dtype)
        self.exchange(_as_bytes(array), sending, receiving, _as_bytes(arrived))
        return arrived

    def joined(self, array: np.ndarray) -> np.ndarray:
        """Return all processes' vectors end to end. Each process gets them all, so keep them short."""
        return self.delivered(np.tile(array, self.count), [len(array)] * self.count)

    def shared(self, value: object) -> list[Any]:
        """Return all processes' values in order of rank. They travel as JSON, so keep them small."""
        lines = self.joined(np.frombuffer(f"{json.dumps(value)}\n".encode(), np.uint8))
        return [json.loads(line) for line in lines.tobytes().splitlines()]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that may fail in one process alone, and raise the first one's error in all.

        The block must make no collective call.
        """
        fault: Exception | None = None
        try:
            yield
        except Exception as error:
            fault = error
        if not self.total(fault is not None):
            return
        said = str(fault) if isinstance(fault, SarscoreError) else f"Process {self.rank} failed: {fault!r}"
        raise SarscoreError(next(filter(None, self.shared(fault and said)))) from fault


class Route:
    """Takes each item i of a vector to the process `owners[i]`, and can bring an answer back."""

    def __init__(self, processes: Processes, owners: np.ndarray) -> None:
        self._processes = processes
        self._order = np.argsort(owners.astype(np.min_scalar_type(processes.count)), kind="stable")
        self._sending = np.bincount(owners, minlength=processes.count).tolist()
        self._receiving = processes.expected(self._sending)

    def send(self, items: np.ndarray) -> np.ndarray:
        """Return the items that arrive here, in order of the sender's rank."""
        return self._processes.delivered(items[self._order], self._sending, self._receiving)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Return an answer for each item that left, given one for each item that arrived here."""
        returned = self._processes.delivered(answers, self._receiving, self._sending)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered


class UnitRanges:
    """Which process owns which units. They are numbered from 0 to n − 1, and each process has one range.

    Process p owns the numbers from `starts[p]` up to `starts[p + 1]`. This one owns `size` of them, from
    `first`. `dtype` is large enough for any unit's number.
    """

    def __init__(self, processes: Processes, size: int) -> None:
        self.processes, self.size = processes, size
        self.starts = np.append(0, processes.each(size).cumsum())
        self.first, self.n = int(self.starts[processes.rank]), int(self.starts[-1])
        self.dtype = np.dtype(np.int32 if self.n < 2**31 else np.int64)

    @classmethod
    def even(cls, processes: Processes, n: int) -> "UnitRanges":
        """Return ranges over n units whose sizes differ by at most one."""
        return cls(processes, n // processes.count + (processes.rank < n % processes.count))

    def owners(self, units: np.ndarray) -> np.ndarray:
        """Return the rank of the process that owns each unit."""
        return np.searchsorted(self.starts[1:].astype(units.dtype), units, side="right")

    def counts(self, ascending: np.ndarray) -> list[int]:
        """Return how many of some units, given in ascending order, each process owns."""
        return np.diff(np.searchsorted(ascending, self.starts.astype(ascending.dtype))).tolist()


def first_sentence(error: Exception) -> str:
    """Return the first sentence of an error from torch, without the source location before it."""
    return re.split(r"\. |\n", re.sub(r"^\[\S*\]", "", str(error)).strip())[0] or repr(error)


def _as_bytes(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array).view(np.uint8).reshape(len(array), array.itemsize))
