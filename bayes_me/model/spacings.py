"""The gaps that each survival such as ``rho`` refers to, and its default prior in words.

A model can be printed without PyMC, which `survival` needs to declare that prior.
"""

import numpy as np

from bayes_me.data.clock import Spacing
from bayes_me.data.prepared import Prepared
from bayes_me.data.serial import AutoregressiveDesign


def survival_spacings(data: Prepared) -> dict[str, Spacing]:
    """By the name of each survival that a model may have, the gaps that it refers to."""
    found = {f"exposure_rho[{m.name}]": m.drift.spacing for m in data.continuous if m.drift}
    owner = data.serial if isinstance(data.serial, AutoregressiveDesign) else data
    return found | {"rho": owner.spacing}


def describe_survival(name: str, spacing: Spacing) -> str:
    """The default prior, for a model's printout."""
    if spacing.is_uneven:
        return f"logit({name}^{spacing.shortest:g}) ~ Logistic({np.log(spacing.ratio):.3g}, 1)"
    is_plain = name == "rho" and spacing.typical == 1
    return f"{name}{'' if is_plain else f'^{spacing.typical:g}'} ~ Uniform(0, 1)"
