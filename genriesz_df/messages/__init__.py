"""The wording of every warning and note. Each function makes a `Notice` of its arguments."""

from .bases import *
from .collinearity import *
from .columns import *
from .curves import *
from .derivatives import *
from .derived import *
from .event_rows import *
from .exhibits import *
from .experiments import *
from .learners import *
from .learnt_weights import *
from .levels import *
from .mechanisms import *
from .merging import *
from .models import *
from .overlap import *
from .panels import *
from .populations import *
from .ratios import *
from .rows import *
from .terms import *
from .time import *
from .trends import *
from .uncertainty import *
from .weights import *
from .withholding import *
