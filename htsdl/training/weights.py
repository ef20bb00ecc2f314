"""A network's weights, out of it and back in."""

from torch import Tensor, nn

from htsdl.errors import HtsdlError

Weights = dict[str, Tensor]


def weights_of(network: nn.Module) -> Weights:
    return {name: value.detach().cpu().clone() for name, value in network.state_dict().items()}


def load_weights(network: nn.Module, weights: Weights) -> None:
    """Every weight must have its place, and every place its weight."""
    held, wanted = ({(name, value.shape) for name, value in each.items()} for each in (weights, network.state_dict()))
    if differing := sorted(name for name, _ in held ^ wanted):
        raise HtsdlError(
            f"The fitted weights do not match the network at {differing[0]!r}. An option or a library has changed "
            "since the fit: undo that, or fit the model again."
        )
    network.load_state_dict(weights)
