"""Sample a posterior with nutpie."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_me._types import Array
from bayes_me.backend.compat import adaptation_from_draws
from bayes_me.backend.space import Space
from bayes_me.bayes import diagnostics
from bayes_me.bayes.latent import LatentPilot
from bayes_me.bayes.pilot import TOLERANCE, Pilot, run_pilot
from bayes_me.bayes.posterior import Posterior
from bayes_me.exceptions import (
    ConvergenceWarning,
    SpecificationError,
    require_choice,
    require_count,
)
from bayes_me.target import Target, Watch, weak_warnings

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
#: Without a stated target_accept, the second is tried if the first gives a divergence.
_ACCEPTANCE = (0.8, 0.95)


@dataclass(frozen=True)
class NutsOptions:
    """The options of ``fit("nuts")``."""

    draws: int = 1000
    tune: int = 300
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None
    max_treedepth: int = 10
    keep_latent: bool = False

    def __post_init__(self) -> None:
        for name, least in [("draws", 4), ("tune", 10), ("chains", 1), ("max_treedepth", 1)]:
            require_count(name, getattr(self, name), least)
        require_choice("value of keep_latent", self.keep_latent, [True, False])
        if self.cores is not None:
            require_count("cores", self.cores)
        accept = self.target_accept
        if not (accept is None or (isinstance(accept, Real) and 0 < accept < 1)):
            raise SpecificationError(
                f"target_accept must be between 0 and 1, not {self.target_accept!r}."
            )


def sample(target: Target, options: NutsOptions, *, seed: int, progress: bool) -> Posterior:
    """Run NUTS, and check its draws."""
    model = target.model
    if not model.free_RVs:
        raise SpecificationError("Every parameter is fixed, so there is nothing to sample.")
    space = Space(target)
    details: dict[str, Any] = {"seed": seed}
    latent: dict[str, Array] = {}
    if target.complete is None:
        points, statistics = _run_refining(
            run_pilot(target, space), options, seed, progress, details
        )
    else:
        pilot = LatentPilot(target.complete, space)
        points, statistics = _run_chains(pilot, options, seed, progress, details)
        points, noise = np.split(points, [len(space.start)], axis=-1)
        latent = pilot.latent_values(points, noise) if noise.size else {}
        details |= pilot.marginal.statistics(np.median(points, axis=(0, 1)))

    wanted = [*model.deterministics, *model.free_RVs]
    values = space.evaluate([*wanted, *(watch.values for watch in target.watches)], points)
    variables = {variable.name: value for variable, value in zip(wanted, values, strict=False)}
    blocks = tuple(block for block in target.blocks if block.names)
    reported = diagnostics.named_draws(variables, blocks)
    others = {n: v for n, v in variables.items() if n not in {b.variable for b in blocks}}
    table = diagnostics.mixing_table({**reported, **diagnostics.flattened(others)})
    spreads = list(map(Watch.posterior_spread, target.watches, values[len(wanted) :]))
    warnings = [
        *diagnostics.mixing_warnings(table, options.chains, reported),
        *diagnostics.sampler_warnings(statistics),
        *weak_warnings(target.watches, spreads, "The posterior owes much to the default prior."),
    ]
    if (error := details.get("quadrature_error", 0)) > TOLERANCE:
        warnings.append(
            ConvergenceWarning(
                f"Even the finest quadrature rule may shift estimates by {error:.2g} standard "
                "deviations: a subject's responses are almost identical. Analyse one row a subject."
            )
        )
    return Posterior(
        blocks=blocks,
        nuisance=target.nuisance,
        draws=reported | diagnostics.named_draws(variables, target.nuisance),
        diagnostics=table.loc[list(reported)],
        warnings=tuple(warnings),
        details=details,
        statistics=statistics,
        latent={name: (target.latent_dims[name], values) for name, values in latent.items()},
        coords=model.coords,
    )


def _run_refining(
    pilot: Pilot, options: NutsOptions, seed: int, progress: bool, details: dict[str, Any]
) -> tuple[Array, dict[str, Array]]:
    """Run again with a finer quadrature rule if the draws need one, and note it in ``details``."""
    while True:
        points, statistics = _run_chains(pilot, options, seed, progress, details)
        flat = points.reshape(-1, points.shape[-1])
        checked = flat[:: max(1, len(flat) // _CHECKED_DRAWS)]
        error = pilot.error(checked)
        if error <= TOLERANCE or not pilot.can_refine:
            break
        pilot = pilot.refined_for(checked)
    if pilot.rule:
        n_nodes = len(next(iter(pilot.rule.values())))
        details |= {"quadrature_nodes": n_nodes, "quadrature_error": error}
    return points, statistics


def _run_chains(
    pilot: Pilot | LatentPilot,
    options: NutsOptions,
    seed: int,
    progress: bool,
    details: dict[str, Any],
) -> tuple[Array, dict[str, Array]]:
    """Unconstrained draws (chains, draws, dimension), parameters first, and the statistics."""
    for accept in _ACCEPTANCE if options.target_accept is None else [options.target_accept]:
        points, statistics = _run_once(
            pilot, replace(options, target_accept=accept), seed, progress
        )
        details |= {"target_accept": accept, "divergences": int(statistics["diverging"].sum())}
        if not details["divergences"]:
            break
    return points, statistics


def _sampler_seed(seed: int) -> int:
    """nutpie takes 64 bits, and NumPy any number."""
    return seed if seed < 2**64 else int(np.random.default_rng(seed).integers(2**63))


def _run_once(
    pilot: Pilot | LatentPilot, options: NutsOptions, seed: int, progress: bool
) -> tuple[Array, dict[str, Array]]:
    size = len(pilot.laplace.mode)
    kept = pilot.size if options.keep_latent else size
    # Chains start twice as far apart as the posterior is wide, so that R-hat can fail.
    spread = np.where(np.arange(pilot.size) < size, 2, 1)
    compiled = from_pyfunc(
        pilot.size,
        pilot.whitened_density,
        lambda *seeds: lambda z: {"z": np.array(z[:kept])},
        [np.dtype("float64")],
        [(kept,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(0, spread),
    )
    # Gradients reflect a parameter's spread given the latent values, but the sampler needs its
    # marginal spread. Draws alone give that, over windows that are not too short.
    adaptation = {**adaptation_from_draws(), "early_window_switch_freq": 40}
    running = nutpie.sample(
        compiled,
        draws=int(options.draws),
        tune=int(options.tune),
        chains=int(options.chains),
        cores=options.cores,
        seed=_sampler_seed(seed),
        target_accept=options.target_accept,
        maxdepth=int(options.max_treedepth),
        progress_bar=progress,
        save_warmup=False,
        blocking=False,
        **(adaptation if pilot.size > size else {}),
    )
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        # Left to itself, nutpie would return the draws so far as if they were all.
        running.cancel()
        raise
    statistics = {ours: trace.sample_stats[theirs].values for theirs, ours in _STATISTICS.items()}
    points = np.array(trace.posterior["z"].values)
    points[..., :size] = pilot.laplace.points(points[..., :size])
    return points, statistics
