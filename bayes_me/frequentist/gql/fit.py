"""Solve the equations of GQL within the parameters' ranges, and find their standard errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayes_me._types import Array
from bayes_me.backend.runtime import progress_counter
from bayes_me.exceptions import SpecificationError, require_choice, require_count, require_tolerance
from bayes_me.frequentist.estimate import (
    Coordinates,
    Estimate,
    Uncertainty,
    convergence_warnings,
    limit_warnings,
    sandwich_warnings,
)
from bayes_me.frequentist.gql.equations import functions, row_moments
from bayes_me.frequentist.gql.problem import Problem, cohorts
from bayes_me.frequentist.sandwich import Sandwich, sandwich
from bayes_me.frequentist.solver import Infeasible, Solution, solve
from bayes_me.parameters import names_of

#: The working parameters after the coefficients, each with its range.
_RANGES = {"var_subject": (0.0, np.inf), "rho": (0.0, 0.999)}
_SCALE = "S_tt"
#: The Jacobian is worked out again once the parameters have moved this far.
_STALE = 0.1
_ROUNDS = 7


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


class System:
    """The equations of a problem. Parameters are the coefficients, var_subject, survival, S_tt."""

    def __init__(self, problem: Problem, variant: str) -> None:
        self.problem, self.variant = problem, variant
        self._kind = bool(problem.errors), any(error.is_berkson for error in problem.errors)
        self._cohorts = list(cohorts(problem))
        self.variances = np.array([error.variance for error in problem.errors])

    def evaluate(self, parameters: Array, combinations: Array) -> tuple[Array, Array]:
        """Each subject's equations, and the Jacobian of these combinations of their sums."""
        problem, graphs = self.problem, functions(self.variant, *self._kind)
        working = problem.working @ parameters[:-3] + problem.offset + max(parameters[-3], 0) / 2
        # Predictions vary less than the truth, so their exponentials are too low.
        level = np.log(problem.counts.sum()) - np.logaddexp.reduce(working) if problem.errors else 0
        scores = np.zeros((problem.n_subjects, len(parameters)))
        jacobian = np.zeros((len(combinations), len(parameters) + len(self.variances)))
        for subjects, cohort in self._cohorts:
            inputs = [parameters, self.variances, *cohort]
            try:
                inputs += map(np.ascontiguousarray, graphs.weights(*inputs, level))
                scores[subjects] = graphs.scores(*inputs)[0].T
            except np.linalg.LinAlgError:
                raise Infeasible("a subject's covariance is singular") from None
            for row, combination in zip(jacobian, combinations, strict=True):
                row += np.concatenate(graphs.slopes(*inputs, combination))
        return scores, jacobian

    def rows(self, parameters: Array) -> Array:
        """(4, rows) As `row_moments` gives them."""
        found = np.zeros((4, len(self.problem.subject)))
        for subjects, cohort in self._cohorts:
            values = row_moments(*self._kind)(parameters, self.variances, *cohort)
            first = np.searchsorted(self.problem.subject, subjects)
            found[:, first + np.arange(len(cohort.counts))[:, None]] = values
        return found


def fit_gql(problem: Problem, options: GqlOptions, *, progress: bool) -> Estimate:
    """An estimate that would leave its range is held on the boundary, and the rest solved again."""
    system, n_terms = System(problem, options.variant), len(problem.start)
    names = [*problem.blocks[0].names, *_RANGES, _SCALE]
    held = dict(problem.fixed) | ({} if options.variant == "paper" else {_SCALE: 1.0})
    held["rho"] = held.get("rho", 0.0) ** problem.unit_gap
    if "rho" in names_of(problem.blocks) and "rho" not in problem.fixed:
        del held["rho"]
    with progress_counter("GQL iterations", progress) as advance:
        solution, space, on_limit = _solve_in_range(system, names, held, options, advance)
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


def _solve_in_range(
    system: System,
    names: list[str],
    held: Mapping[str, float],
    options: GqlOptions,
    advance: Callable[[], object],
) -> tuple[Solution, Coordinates, dict[str, float]]:
    """A parameter stays on its boundary only while its equation pushes it outwards."""
    to_user = block_diag(system.problem.to_user, np.eye(3))
    start = np.r_[system.problem.start, 0.3, 0.1, 1.0]
    # As in the paper, rho waits until the rest is near its solution.
    space = Coordinates.holding({"rho": 0.1, **held}, names, to_user)
    rough = _solve(system, space, start, replace(options, tol=0.05), advance)
    start = space.standardised(rough.parameters) if rough.converged else start
    on_limit: dict[str, float] = {}
    for _ in range(_ROUNDS):
        space = Coordinates.holding({**held, **on_limit}, names, to_user)
        solution = _solve(system, space, start, options, advance)
        parameters, last = space.standardised(solution.parameters), dict(on_limit)
        reached = dict(zip(names, parameters, strict=True))
        limited = {n: float(np.clip(reached[n], *_RANGES[n])) for n in _RANGES if n not in held}
        if outside := [n for n in limited if n not in on_limit and limited[n] != reached[n]]:
            # One at a time, as holding one may bring the other back.
            name = max(outside, key=lambda name: abs(reached[name] - limited[name]))
            on_limit[name] = limited[name]
            continue
        if on_limit:
            push = dict(zip(names, system.evaluate(parameters, np.empty(0))[0].sum(0), strict=True))
            on_limit = {n: x for n, x in on_limit.items() if (push[n] <= 0) == (x == 0)}
        if on_limit == last:
            return solution, space, on_limit
        start = parameters if solution.converged else start
    obstacle = "var_subject or rho has a root neither inside its range nor on its boundary"
    return replace(solution, converged=False, obstacle=obstacle), space, last


def _solve(
    system: System,
    space: Coordinates,
    start: Array,
    options: GqlOptions,
    advance: Callable[[], object],
) -> Solution:
    last: list[Array] = []

    def totals(point: Array) -> tuple[Array, Array]:
        parameters = space.standardised(point)
        if parameters[-3] < -0.5 or not -0.7 < parameters[-2] < 1.3:
            raise Infeasible("var_subject or rho left its range")
        is_stale = not last or np.abs(point - last[0]).max(initial=0) > _STALE
        scores, jacobian = system.evaluate(parameters, space.basis.T[: len(point) * is_stale])
        if is_stale:
            last[:] = point, -jacobian[:, : len(parameters)] @ space.basis
        return scores.sum(axis=0) @ space.basis, last[1]

    try:
        first = space.nearest(start)
        return solve(totals, first, tol=options.tol, max_iter=options.max_iter, report=advance)
    except Infeasible as error:
        raise SpecificationError(f"GQL cannot start: {error}. Check fixed= and offset=.") from None


def _stacked(system: System, parameters: Array, space: Coordinates) -> tuple[Sandwich, Array]:
    """The sandwich of both stages, and d error variances / d the first stage's parameters.

    Those parameters are the estimated variances, as multiples of their estimates.
    """
    errors = system.problem.errors
    scores, jacobian = system.evaluate(parameters, space.basis.T)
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
