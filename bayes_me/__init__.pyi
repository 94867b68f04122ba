from . import frequentist as frequentist
from . import layers as layers
from . import studies as studies
from .exceptions import BayesMeWarning as BayesMeWarning
from .exceptions import ConvergenceWarning as ConvergenceWarning
from .exceptions import DataError as DataError
from .exceptions import DataWarning as DataWarning
from .exceptions import IdentificationWarning as IdentificationWarning
from .exceptions import SpecificationError as SpecificationError
from .exceptions import SpecificationWarning as SpecificationWarning
from .models.errors.layer import ErrorLayer as ErrorLayer
from .models.errors.statements import Berkson as Berkson
from .models.errors.statements import Calibrated as Calibrated
from .models.errors.statements import Classical as Classical
from .models.glmm.covariance import Cholesky as Cholesky
from .models.glmm.covariance import RandomIntercept as RandomIntercept
from .models.glmm.model import GLMM as GLMM
from .models.misclassified import Misclassified as Misclassified
from .models.ordinal.model import Ordinal as Ordinal
from .models.poisson_ar.model import PoissonAR as PoissonAR
from .models.specification import load as load
from .results.comparison import Comparison as Comparison
from .results.comparison import compare as compare
from .results.fit import Fit as Fit
from .studies.sensitivity import sensitivity as sensitivity
from .studies.sensitivity_result import Sensitivity as Sensitivity

__version__: str
