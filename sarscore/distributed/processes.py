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

_DIRECT_VALUES = 1 << 16  # so few go straight to everyone, in one hop; a ring takes a hop for each process


class Processes:
    """`sent` counts the bytes of arrays that this process has sent to others."""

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
        """Once contact is lost, every later call fails too, even if a caller goes on after the error."""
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
        wide = torch.float64 if share.is_floating_point() else torch.int64
        if share.numel() * self.count <= _DIRECT_VALUES:
            return self.stacked(share).sum(0, dtype=wide).to(share.dtype)
        total = share.detach().to(self.device, wide, copy=True).contiguous()
        self._call(dist.all_reduce, total)
        return total.to(share)

    def stacked(self, share: Tensor) -> Tensor:
        copies = share.detach().to(self.device).expand(self.count, *share.shape).contiguous()
        shares = torch.empty_like(copies)
        self._call(dist.all_to_all_single, shares, copies)
        return shares.to(share.device)

    def each(self, number: int | np.integer) -> np.ndarray:
        """Every process's number."""
        return self.stacked(torch.tensor(int(number))).numpy()

    def total(self, number: int | np.integer | np.bool_) -> int:
        return int(self.summed(torch.tensor(int(number))))

    def exchange(self, rows: Tensor, sending: Sequence[int], receiving: Sequence[int], out: Tensor) -> Tensor:
        """Send so many consecutive rows to each process, and fill `out` with so many from each."""
        self.sent += (len(rows) - sending[self.rank]) * rows[:1].numel() * rows.element_size()
        arrived = out if out.device == self.device else torch.empty_like(out, device=self.device)
        self._call(dist.all_to_all_single, arrived, rows.to(self.device), list(receiving), list(sending))
        return out if arrived is out else out.copy_(arrived)

    def expected(self, sending: Sequence[int]) -> list[int]:
        """How many rows each process will send to this one."""
        ones = [1] * self.count
        return self.exchange(torch.tensor(sending), ones, ones, torch.tensor(ones)).tolist()

    def delivered(
        self, array: np.ndarray, sending: Sequence[int], receiving: Sequence[int] | None = None
    ) -> np.ndarray:
        """`exchange` for a vector of any fixed-width dtype, which must be the same in all processes."""
        receiving = self.expected(sending) if receiving is None else receiving
        arrived = np.empty(sum(receiving), array.dtype)
        self.exchange(_as_bytes(array), sending, receiving, _as_bytes(arrived))
        return arrived

    def joined(self, array: np.ndarray) -> np.ndarray:
        """Every process's short vector, end to end."""
        return self.delivered(np.tile(array, self.count), [len(array)] * self.count)

    def shared(self, value: object) -> list[Any]:
        """Every process's small value, which must be of JSON's types."""
        lines = self.joined(np.frombuffer(f"{json.dumps(value)}\n".encode(), np.uint8))
        return [json.loads(line) for line in lines.tobytes().splitlines()]

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work that may fail in one process alone: all then raise the first one's error.

        The work must make no collective call.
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
    """Takes each item of a vector to the process that owns it, and can bring an answer back."""

    def __init__(self, processes: Processes, owners: np.ndarray) -> None:
        self._processes = processes
        self._order = np.argsort(owners.astype(np.min_scalar_type(processes.count)), kind="stable")
        self._sending = np.bincount(owners, minlength=processes.count).tolist()
        self._receiving = processes.expected(self._sending)

    def send(self, items: np.ndarray) -> np.ndarray:
        return self._processes.delivered(items[self._order], self._sending, self._receiving)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """From an answer for each item that arrived here, the answers for the items that left."""
        returned = self._processes.delivered(answers, self._receiving, self._sending)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered


class Runs:
    """Units are numbered from 0 to n − 1, and each process owns one run of those numbers."""

    def __init__(self, processes: Processes, size: int) -> None:
        self.processes, self.size = processes, size
        self.starts = np.append(0, processes.each(size).cumsum())
        self.first, self.n = int(self.starts[processes.rank]), int(self.starts[-1])
        self.dtype = np.dtype(np.int32 if self.n < 2**31 else np.int64)

    @classmethod
    def even(cls, processes: Processes, n: int) -> "Runs":
        return cls(processes, n // processes.count + (processes.rank < n % processes.count))

    def owners(self, units: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts[1:].astype(units.dtype), units, side="right")

    def counts(self, ascending: np.ndarray) -> list[int]:
        """How many of some ascending units each process owns."""
        return np.diff(np.searchsorted(ascending, self.starts.astype(ascending.dtype))).tolist()


def first_sentence(error: Exception) -> str:
    """What torch says, without the place in its source that it starts with."""
    return re.split(r"\. |\n", re.sub(r"^\[\S*\]", "", str(error)).strip())[0] or repr(error)


def _as_bytes(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array).view(np.uint8).reshape(len(array), array.itemsize))
