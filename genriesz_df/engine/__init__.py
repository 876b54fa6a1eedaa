"""What a design may ask of the engine: state a `Stage`, `fit` it, and put further questions to the `Step`."""

from .chain import chain
from .estimate import estimate, fit, with_functional, with_responses
from .stage import Response, Stage

__all__ = ["Response", "Stage", "chain", "estimate", "fit", "with_functional", "with_responses"]
