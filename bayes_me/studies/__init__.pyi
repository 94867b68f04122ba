from .ordinal_design import simulate_ordinal as simulate_ordinal
from .simulation import Simulation as Simulation
