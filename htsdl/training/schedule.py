"""What a training run is to do, and what it did."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Schedule:
    """How AdamW runs.

    Args:
        batch_size: Examples in a step, over all ranks together.
        learning_rate: AdamW's.
        weight_decay: AdamW's.
        steps: The most steps; `trainer.max_steps` if None or larger.
        validate_every: Steps between validations.
        patience: Validations without a new best before training stops.
        clip: The largest norm of a gradient.
        average: Above zero, the decay of a moving average of the weights, which is then what is validated and kept.
        rates: Factors on the learning rate of the parameters whose names start with a key.
        time_share: The share that training may take of what is left of `trainer.max_time`.
    """

    batch_size: int = 64
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    steps: int | None = None
    validate_every: int = 50
    patience: int = 8
    clip: float = 10.0
    average: float = 0.0
    rates: Mapping[str, float] = field(default_factory=dict)
    time_share: float = 1.0


@dataclass
class History:
    """`steps` were taken, and the weights of `best_step` kept. Each curve holds (step, mean loss) pairs."""

    steps: int = 0
    best_step: int = 0
    training: list[tuple[int, float]] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)
