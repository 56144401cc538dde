"""The real data sets of the benchmarks and studies. Each is a folder with nodes.csv and edges.csv."""

from pathlib import Path

REAL_FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"

# Each data set's formula, and its column of ids.
REAL = {
    "elect80": ("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)", "id"),
    "house": (
        "log(price) ~ age + I(age**2) + I(age**3) + log(lotsize) + rooms + log(TLA) + beds + C(syear)",
        "id",
    ),
    "twitch_ENGB": ("np.log1p(views) ~ log(days) + mature + partner", "new_id"),
}
