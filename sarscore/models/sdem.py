"""The spatial Durbin error model."""

from sarscore.models.sem import SEM


class SDEM(SEM):
    """y = Xβ + WXγ + u, with u = ρWu + ε.

    `durbin` lists the columns of X to lag: by default all but the first, which is taken to be the
    intercept. `beta` holds β and then γ.
    """

    title = "spatial Durbin error"
    lags_regressors = True
