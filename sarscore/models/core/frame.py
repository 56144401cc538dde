"""The reparametrisation that `initialize` takes from the data, so that one learning rate suits all."""

import torch
from torch import Tensor, nn


class Frame(nn.Module):
    """The affine maps from a model's raw parameters, which start at zero, to θ and β in the data's units.

    β moves with θ as its least-squares value would, which decouples λ from the intercept. With a mean module
    there is one coefficient, the level that is added to the module's scaled output.
    """

    spatial_origin: Tensor  # the starting θ, unconstrained (see `bounds.constrain`)
    spatial_axes: Tensor
    spatial_start: Tensor  # the starting θ itself
    origin: Tensor  # the starting β
    slopes: Tensor  # ∂β/∂θ
    axes: Tensor
    input_centres: Tensor
    input_spreads: Tensor
    output_spread: Tensor  # multiplies a mean module's output
    loss_scale: Tensor

    def __init__(self, n_spatial: int, n_columns: int, has_mean: bool, like: Tensor) -> None:
        super().__init__()
        free, size, inputs = (0, 1, n_columns) if has_mean else (n_columns, n_columns, 0)
        shapes = {
            "spatial_origin": (n_spatial,),
            "spatial_axes": (n_spatial, n_spatial),
            "spatial_start": (n_spatial,),
            "origin": (size,),
            "slopes": (size, n_spatial),
            "axes": (size, free),
            "input_centres": (inputs,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, like.new_zeros(shape))
        self.register_buffer("input_spreads", like.new_ones(inputs))
        self.register_buffer("output_spread", like.new_ones(()))
        self.register_buffer("loss_scale", like.new_ones(()))

    def unbounded_spatial(self, raw: Tensor) -> Tensor:
        """Return the (d,) unconstrained θ for these raw parameters: spatial_origin + spatial_axes @ raw."""
        return self.spatial_origin + self.spatial_axes @ raw

    def coefficients(self, theta: Tensor, raw: Tensor) -> Tensor:
        """Return β, or a mean module's level: origin + slopes @ (θ − spatial_start) + axes @ raw."""
        return self.origin + self.slopes @ (theta - self.spatial_start) + self.axes @ raw

    def inputs(self, design: Tensor) -> Tensor:
        """Return the regressors as a mean module is given them: each column centred and scaled."""
        return (design - self.input_centres) / self.input_spreads

    def standardise_inputs(self, design: Tensor) -> None:
        """Make `inputs` give each column of this design mean 0 and variance 1, unless it is constant."""
        varies = (design != design[:1]).any(0)
        self.input_centres.copy_(torch.where(varies, design.mean(0), 0))
        self.input_spreads.copy_(torch.where(varies, design.std(0), 1))
