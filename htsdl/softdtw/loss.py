"""Soft-DTW as a loss for any network."""

from torch import Tensor, nn

from htsdl.errors import HtsdlError
from htsdl.softdtw.arguments import Lengths, checked_options
from htsdl.softdtw.functional import soft_dtw, soft_dtw_divergence

_REDUCTIONS = ("mean", "sum", "none")


class SoftDTWLoss(nn.Module):
    """The soft-DTW divergence of predictions from targets, `[batch, time]` or `[batch, time, channel]`.

    Args:
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        band: How many steps a path may warp; the work shrinks in proportion. 0 allows none, and None any.
        divergence: False gives plain soft-DTW, which is a third of the work but is not least at the target.
        reduction: `mean`, `sum` or `none`, over the batch.
    """

    def __init__(
        self, gamma: float = 1.0, *, band: int | None = None, divergence: bool = True, reduction: str = "mean"
    ) -> None:
        super().__init__()
        if reduction not in _REDUCTIONS:
            raise HtsdlError(f"reduction must be one of {', '.join(_REDUCTIONS)}, got {reduction!r}.")
        self.gamma, self.band = checked_options(gamma, band)
        self.divergence, self.reduction = divergence, reduction

    def forward(self, x: Tensor, y: Tensor, *, x_lengths: Lengths = None, y_lengths: Lengths = None) -> Tensor:
        """Return the loss of the predictions `x` against the targets `y`, which may differ in length.

        Args:
            x: A tensor or an array, `[series, time]` or `[series, time, channel]`.
            y: The same, of any length.
            x_lengths: `[series]`: each row's own length. What follows is padding, and gets a zero gradient.
            y_lengths: The same for `y`.
        """
        measure = soft_dtw_divergence if self.divergence else soft_dtw
        losses = measure(x, y, self.gamma, x_lengths=x_lengths, y_lengths=y_lengths, band=self.band)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()

    def extra_repr(self) -> str:
        return f"gamma={self.gamma}, band={self.band}, divergence={self.divergence}, reduction={self.reduction!r}"
