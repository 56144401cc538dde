"""The spatial Durbin model."""

from sarscore.models.sar import SAR


class SDM(SAR):
    """y = λWy + Xβ + WXγ + ε.

    `durbin` lists the columns of X to lag: by default all but the first, which is taken to be the
    intercept. `beta` holds β and then γ.
    """

    title = "spatial Durbin"
    lags_regressors = True
