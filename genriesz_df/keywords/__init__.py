"""The keywords that the estimators share."""

from .checks import AUTO
from .shared import DEFAULTS, Keywords, RegressionKeywords, WeightKeywords, checked, with_keywords

__all__ = ["AUTO", "DEFAULTS", "Keywords", "RegressionKeywords", "WeightKeywords", "checked", "with_keywords"]
