"""Spatial models as torch modules. The forward pass of each is the score-matching loss D_n."""

from sarscore.models.base import ModelInputs, SpatialModel
from sarscore.models.car import CAR
from sarscore.models.influence import NetworkInfluence
from sarscore.models.inward_outward import InwardOutward
from sarscore.models.mess import MESS
from sarscore.models.sac import SAC
from sarscore.models.sar import SAR
from sarscore.models.sdem import SDEM
from sarscore.models.sdm import SDM
from sarscore.models.sem import SEM
from sarscore.models.slx import SLX
from sarscore.models.sma import SMA
from sarscore.weights.lag import Lag

__all__ = [
    "CAR",
    "MESS",
    "SAC",
    "SAR",
    "SDEM",
    "SDM",
    "SEM",
    "SLX",
    "SMA",
    "InwardOutward",
    "Lag",
    "ModelInputs",
    "NetworkInfluence",
    "SpatialModel",
]
