"""All that a design may ask of the engine: state a `Stage`, `fit` it, and put further questions to the `Step`."""

from ..learners.base import OutcomeLearner, Regression
from ..learners.choice import choose_learners
from ..learners.glm import GLM
from ..learners.training import Starts
from ..learners.weights.balancing import Balancing
from ..learners.weights.learnt import Method
from ..learners.weights.shares import LevelShares, Unweighted
from .chaining import chain
from .checks import FEW_EFFECTIVE_ROWS, LARGE_SHARE
from .density_ratio import IndexRatio, LearntRatio, RatioModel, bounded
from .overlap_errors import NoOverlap
from .preparation import Tally, prepare, step_between
from .questions import estimate, fit, with_functional, with_responses
from .ranking import RankedFold, ranked_folds
from .restrictions import DROP, WHOLE_CELLS, restrict
from .scoring import counts_models_as_fixed
from .stage import Options, Response, Stage, read_options
from .step import Step

__all__ = [
    "DROP",
    "FEW_EFFECTIVE_ROWS",
    "GLM",
    "LARGE_SHARE",
    "WHOLE_CELLS",
    "Balancing",
    "IndexRatio",
    "LearntRatio",
    "LevelShares",
    "Method",
    "NoOverlap",
    "Options",
    "OutcomeLearner",
    "RankedFold",
    "RatioModel",
    "Regression",
    "Response",
    "Stage",
    "Starts",
    "Step",
    "Tally",
    "Unweighted",
    "bounded",
    "chain",
    "choose_learners",
    "counts_models_as_fixed",
    "estimate",
    "fit",
    "prepare",
    "ranked_folds",
    "read_options",
    "restrict",
    "step_between",
    "with_functional",
    "with_responses",
]
