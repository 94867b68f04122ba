"""Sample a posterior with nutpie."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import nutpie
import pandas as pd
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_me._types import Array
from bayes_me.backend.compat import inference_data
from bayes_me.bayes import diagnostics
from bayes_me.bayes.pilot import TOLERANCE, Pilot, run_pilot
from bayes_me.bayes.target import Target
from bayes_me.exceptions import ConvergenceWarning, SpecificationError, require_count
from bayes_me.parameters import Block

#: nutpie's sampler statistics, and the names that ArviZ expects.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_CHECKED_DRAWS = 40


@dataclass(frozen=True)
class NutsOptions:
    """The options of ``fit("nuts")``."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.9
    max_treedepth: int = 10

    def __post_init__(self) -> None:
        for name, least in [("draws", 4), ("tune", 10), ("chains", 1), ("max_treedepth", 1)]:
            require_count(name, getattr(self, name), least)
        if self.cores is not None:
            require_count("cores", self.cores)
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise SpecificationError(
                f"target_accept must be between 0 and 1, not {self.target_accept!r}."
            )


@dataclass(frozen=True)
class Posterior:
    """Draws and their checks. ``draws`` and ``diagnostics`` cover the reported parameters."""

    idata: Any
    blocks: tuple[Block, ...]
    draws: Mapping[str, Array]
    diagnostics: pd.DataFrame
    warnings: tuple[Warning, ...]
    details: Mapping[str, Any]


def sample(target: Target, options: NutsOptions, *, seed: int, progress: bool) -> Posterior:
    """Run NUTS, again with a finer quadrature rule if the draws show that one is needed."""
    if not target.model.free_RVs:
        raise SpecificationError("Every parameter is fixed, so there is nothing to sample.")
    pilot = run_pilot(target)
    while True:
        points, statistics = _run_chains(pilot, options, seed, progress)
        flat = points.reshape(-1, points.shape[-1])
        checked = flat[:: max(1, len(flat) // _CHECKED_DRAWS)]
        error = pilot.error(checked)
        if error <= TOLERANCE or not pilot.can_refine:
            break
        pilot = pilot.refined_for(checked)

    model, variables = target.model, pilot.density.variables(points)
    idata = inference_data(
        {"posterior": variables, "sample_stats": statistics},
        coords={name: list(values) for name, values in model.coords.items() if values is not None},
        dims={name: list(model.named_vars_to_dims.get(name, ())) for name in variables},
    )
    blocks = tuple(block for block in target.blocks if block.names)
    reported = diagnostics.named_draws(variables, blocks)
    others = {n: v for n, v in variables.items() if n not in {b.variable for b in blocks}}
    table = diagnostics.mixing_table({**reported, **diagnostics.flattened(others)})
    warnings = [
        *diagnostics.mixing_warnings(table, options.chains),
        *diagnostics.sampler_warnings(statistics),
        *diagnostics.prior_warnings(reported, target.prior_sd),
    ]
    if error > TOLERANCE:
        warnings.append(
            ConvergenceWarning(
                f"Even the finest quadrature rule may shift estimates by {error:.2g} standard "
                "deviations: a subject's responses are almost identical. Analyse one row a subject."
            )
        )
    details: dict[str, Any] = {"seed": seed, "divergences": int(statistics["diverging"].sum())}
    if pilot.rule:
        n_nodes = len(next(iter(pilot.rule.values())))
        details |= {"quadrature_nodes": n_nodes, "quadrature_error": error}
    return Posterior(idata, blocks, reported, table.loc[list(reported)], tuple(warnings), details)


def _run_chains(
    pilot: Pilot, options: NutsOptions, seed: int, progress: bool
) -> tuple[Array, dict[str, Array]]:
    """Unconstrained draws (chains, draws, dimension), and the sampler's statistics."""
    size = len(pilot.laplace.mode)
    compiled = from_pyfunc(
        size,
        pilot.whitened_density,
        lambda *seeds: lambda z: {"z": np.array(z)},
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        # Chains start twice as far apart as the posterior is wide, so that R-hat can fail.
        make_initial_point_fn=lambda seed: 2 * np.random.default_rng(seed).normal(size=size),
    )
    running = nutpie.sample(
        compiled,
        draws=int(options.draws),
        tune=int(options.tune),
        chains=int(options.chains),
        cores=options.cores,
        seed=seed,
        target_accept=options.target_accept,
        maxdepth=int(options.max_treedepth),
        progress_bar=progress,
        save_warmup=False,
        blocking=False,
    )
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        # Left to itself, nutpie would return the draws so far as if they were all.
        running.cancel()
        raise
    statistics = {ours: trace.sample_stats[theirs].values for theirs, ours in _STATISTICS.items()}
    return pilot.laplace.points(trace.posterior["z"].values), statistics
