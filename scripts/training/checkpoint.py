"""Train on simulated data with checkpoints. Run it again with the same file to resume.

    python scripts/training/checkpoint.py run.json 200
    python scripts/training/checkpoint.py run.json 600

The state is a few small tensors, so it is kept as JSON, which is safe to open from anywhere.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch

import sarscore
from sarscore.simulation import draw_sample


def save(path: Path, state: dict[str, Any]) -> None:
    """Write beside the file and then rename, so that an interruption leaves the last checkpoint whole."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps(state, default=lambda tensor: {"tensor": tensor.tolist()}))
    partial.replace(path)


def restore(item: dict[str, Any]) -> Any:
    if "tensor" in item:
        return torch.tensor(item["tensor"], dtype=torch.float64)
    return {int(key) if key.isdigit() else key: value for key, value in item.items()}


def main(path: Path, steps: int) -> torch.Tensor:
    y, X, weights, _ = draw_sample(2000, lam=0.5, beta=(0, 1))
    model = sarscore.models.SAR(n_features=X.shape[1], sigma2=y.var().item())
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    done = 0
    if path.exists():
        state = json.loads(path.read_text(), object_hook=restore)
        model.load_state_dict(state["model"])
        optimiser.load_state_dict(state["optimiser"])
        done = state["step"]
    for step in range(done + 1, steps + 1):
        optimiser.zero_grad()
        (model(y, X, weights) / len(y)).backward()
        optimiser.step()
        if step % 50 == 0 or step == steps:
            save(path, {"model": model.state_dict(), "optimiser": optimiser.state_dict(), "step": step})
    print(f"After step {max(done, steps)}: {model}")
    return model.estimates()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), int(sys.argv[2]))
