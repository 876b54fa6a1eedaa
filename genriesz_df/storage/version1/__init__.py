"""The reader of format 1, which release 0.1.0 wrote.

Such a file holds that release's fitted models, and neither scores nor standard errors. The arithmetic here is a frozen
copy of that release's. It imports no learner and no engine, so that no change of those moves a saved number.
"""

from .records import read

__all__ = ["read"]
