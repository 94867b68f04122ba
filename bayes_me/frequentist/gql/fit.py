"""Solve the equations of GQL within the parameters' ranges, and find their standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayes_me._types import Array
from bayes_me.exceptions import (
    IdentificationWarning,
    require_choice,
    require_count,
    require_tolerance,
)
from bayes_me.frequentist.estimate import (
    Coordinates,
    Estimate,
    Uncertainty,
    convergence_warnings,
    limit_warnings,
    sandwich_warnings,
)
from bayes_me.frequentist.gql.problem import Problem
from bayes_me.frequentist.gql.search import Search
from bayes_me.frequentist.gql.system import System
from bayes_me.frequentist.sandwich import Sandwich, sandwich
from bayes_me.parameters import names_of
from bayes_me.progress import progress_counter

_SCALE = "S_tt"
#: Beyond this, a few subjects carry all of the second moments.
_HEAVY_TAILS = 2.0


@dataclass(frozen=True)
class GqlOptions:
    """The options of ``fit("gql")``."""

    variant: str = "consistent"
    tol: float = 1e-8
    max_iter: int = 100

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, ["consistent", "paper"])
        require_tolerance(self.tol)
        require_count("max_iter", self.max_iter)


def fit_gql(problem: Problem, options: GqlOptions, *, progress: bool) -> Estimate:
    """An estimate that would leave its range is held on the boundary, and the rest solved again."""
    system, n_terms = System(problem, options.variant), len(problem.start)
    names = [*problem.blocks[0].names, "var_subject", "rho", _SCALE]
    held = dict(problem.fixed) | ({} if options.variant == "paper" else {_SCALE: 1.0})
    held["rho"] = held.get("rho", 0.0) ** problem.unit_gap
    if "rho" in names_of(problem.blocks) and "rho" not in problem.fixed:
        del held["rho"]
    with progress_counter("GQL iterations", progress) as advance:
        search = Search(system, names, options.tol, options.max_iter, advance)
        solution, space, on_limit = search.in_range(held)
    parameters = space.standardised(solution.parameters)

    spread, first_stage = _stacked(system, parameters, space)
    user = np.where(
        space.free, space.to_user @ parameters, [(held | on_limit).get(n, 0) for n in names]
    )
    jacobian = block_diag(space.jacobian, first_stage)
    survival = user[n_terms + 1]
    user[n_terms + 1] = problem.fixed.get("rho", max(survival, 0) ** (1 / problem.unit_gap))
    if survival > 0:
        jacobian[n_terms + 1] *= user[n_terms + 1] / (problem.unit_gap * survival)
    reported = np.array([n in names_of(problem.blocks) for n in names] + [True] * len(first_stage))
    reported[n_terms + 2] = False
    influence, lost = spread.through(jacobian[reported])
    is_on_limit = np.isin(names_of(problem.blocks), list(on_limit))

    free_names = np.array(names)[space.free].tolist()
    undetermined = [n for n, x in zip(names_of(problem.blocks), lost, strict=True) if x]
    n_subjects = len(np.unique(problem.subject))
    transitions = max(len(problem.subject) - n_subjects, 1)
    return Estimate(
        blocks=problem.blocks,
        values=np.r_[user, system.variances][reported],
        uncertainty=Uncertainty.of_sandwich(influence, lost, is_on_limit),
        iterations=solution.iterations,
        warnings=(
            *convergence_warnings("GQL", solution, free_names, options.tol),
            *limit_warnings(list(on_limit)),
            *_tail_warnings(user[n_terms]),
            *sandwich_warnings(undetermined, n_subjects, len(free_names)),
        ),
        details={
            "variant": options.variant,
            "subjects": n_subjects,
            "rows": len(problem.subject),
            "capped_share": float(system.rows(parameters)[3].sum() / transitions),
        },
        influence=influence,
    )


def _stacked(system: System, parameters: Array, space: Coordinates) -> tuple[Sandwich, Array]:
    """The sandwich of both stages, and d error variances / d the first stage's parameters.

    Those parameters are the estimated variances, as multiples of their estimates.
    """
    errors = system.problem.errors
    scores, jacobian = system.evaluate(parameters, space.basis.T, full=True)
    estimated = [c for c, error in enumerate(errors) if error.squares is not None]
    first_stage = np.diag(system.variances)[:, estimated]
    freedom = [np.asarray(errors[c].freedom) for c in estimated]
    columns = [
        np.asarray(errors[c].squares) / errors[c].variance - f
        for c, f in zip(estimated, freedom, strict=True)
    ]
    bread = block_diag(
        -jacobian[:, : len(parameters)] @ space.basis, np.diag([f.sum() for f in freedom])
    )
    n_free = space.basis.shape[1]
    bread[:n_free, n_free:] = -jacobian[:, len(parameters) :] @ first_stage
    return sandwich(np.column_stack([scores @ space.basis, *columns]), bread), first_stage


def _tail_warnings(var_subject: float) -> Iterator[Warning]:
    if var_subject > _HEAVY_TAILS:
        yield IdentificationWarning(
            f"With 'var_subject' above {_HEAVY_TAILS:g}, a few subjects dominate the moments, so "
            "GQL tends to underestimate it and its standard error. Prefer MCEM or NUTS."
        )
