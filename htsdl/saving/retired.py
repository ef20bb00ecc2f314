"""Stages that older models still predict with, and that give way to today's when such a model is fitted again."""

from abc import ABC, abstractmethod
from dataclasses import fields, is_dataclass
from typing import Any


class Retired(ABC):
    """A stage that can only apply what it once learned."""

    @abstractmethod
    def successor(self) -> object:
        """Today's stage with the same options, not fitted."""


def renew(holder: Any) -> None:
    """Put successors in place of the retired stages among the fields of `holder`, and among their options in turn."""
    for field in fields(holder):
        stage = getattr(holder, field.name, None)
        if isinstance(stage, Retired):
            setattr(holder, field.name, stage.successor())
        elif field.init and is_dataclass(stage):
            renew(stage)
