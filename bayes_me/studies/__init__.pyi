from .count_design import paper_error_estimates as paper_error_estimates
from .count_design import simulate_counts as simulate_counts
from .glmm_design import simulate_cohort as simulate_cohort
from .glmm_design import simulate_glmm as simulate_glmm
from .ordinal_design import simulate_ordinal as simulate_ordinal
from .patents import load_patents as load_patents
from .simulation import Simulation as Simulation
