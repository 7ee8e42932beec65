"""The centre: completion, localization, the link and its logs."""

from wsmimo.fusion.completion import Completion, complete
from wsmimo.fusion.estimate import Estimate

__all__ = ["Completion", "Estimate", "complete"]
