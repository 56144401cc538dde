"""The real data sets of the benchmarks and studies. Each is a folder with nodes.csv and edges.csv."""

from pathlib import Path

import sarscore

REAL_FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"

# Each data set's formula, and its column of ids.
REAL = {
    "elect80": ("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)", "id"),
    "house": (
        "log(price) ~ age + I(age**2) + I(age**3) + log(lotsize) + rooms + log(TLA) + beds + C(syear)",
        "id",
    ),
    "twitch_ENGB": ("np.log1p(views) ~ log(days) + mature + partner", "new_id"),
    "crocodile": ("log(traffic) ~ log(degree)", "id"),
    "github": ("machine_learning ~ log(degree)", "id"),
}
NETWORKS = ("twitch_ENGB", "crocodile", "github")
"""The social networks, which have hubs, and list each link once."""


def real_weights(name: str, folder: Path = REAL_FOLDER) -> sarscore.Weights:
    """A data set's row-normalised weights."""
    return sarscore.read_weights(next((folder / name).glob("edges.csv*")), directed=name not in NETWORKS)
