from .glmm_design import simulate_cohort as simulate_cohort
from .glmm_design import simulate_glmm as simulate_glmm
from .ordinal_design import simulate_ordinal as simulate_ordinal
from .simulation import Simulation as Simulation
