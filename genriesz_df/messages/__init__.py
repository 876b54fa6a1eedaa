"""The wording of every warning and note. Each function makes a `Notice` of its arguments."""

from .designs import *
from .discontinuity import *
from .input import *
from .merging import *
from .models import *
from .overlap import *
from .panels import *
from .regressions import *
from .results import *
from .weights import *
from .withholding import *
