"""Solve the two sets of equations, and find their standard errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayes_me._types import Array
from bayes_me.exceptions import (
    IdentificationWarning,
    SpecificationError,
    require_choice,
    require_count,
    require_tolerance,
)
from bayes_me.frequentist.estimate import (
    Coordinates,
    Estimate,
    Uncertainty,
    convergence_warnings,
    sandwich_warnings,
)
from bayes_me.frequentist.gee2.equations import Equations, Surrogates
from bayes_me.frequentist.gee2.problem import Problem, exact_is_cheap, find_cohorts, most_paths
from bayes_me.frequentist.gee2.rates import Rates, find_rates
from bayes_me.frequentist.gee2.sampling import find_sampling
from bayes_me.frequentist.sandwich import sandwich
from bayes_me.frequentist.solver import Infeasible, Solution, solve
from bayes_me.parameters import names_of
from bayes_me.progress import progress_counter

_MAX_EXACT_PATHS = 100_000
#: U is a polynomial in the surrogates, so a complex step gives its derivative to the last digit.
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Gee2Options:
    """The options of ``fit("gee2")``."""

    tol: float = 1e-8
    max_iter: int = 100
    paths: str = "auto"
    validation: str = "auto"

    def __post_init__(self) -> None:
        require_tolerance(self.tol)
        require_count("max_iter", self.max_iter)
        require_choice("value of paths", self.paths, ["auto", "exact", "pairwise"])
        require_choice("value of validation", self.validation, ["auto", "by-reading", "random"])


def fit_gee2(problem: Problem, options: Gee2Options, *, progress: bool) -> Estimate:
    """Estimate the rates where needed, then solve U1 = 0 and U2 = 0.

    The bread is block triangular. U2 depends on the mean parameters, the dependence of U1 on the
    association has mean zero, and both depend on estimated rates through the surrogates.
    """
    equations = _choose_equations(problem, options.paths)
    variables = problem.response, *problem.covariates
    samplings = [find_sampling(problem, readings, options.validation) for readings in variables]
    rates = [
        find_rates(readings, problem.subject, sampling, tol=options.tol, max_iter=options.max_iter)
        for readings, sampling in zip(variables, samplings, strict=True)
    ]
    weighted = [v.name for v, s in zip(variables, samplings, strict=True) if len(s.bread)]
    surrogates = Surrogates.of(problem, [r.surrogates[r.kind] for r in rates])
    names = names_of(problem.blocks)
    space = Coordinates.holding(problem.fixed, names, problem.to_user)
    solution = _solve(equations, surrogates, space, options, progress)

    parameters = space.standardised(solution.parameters)
    scores, bread, lowest_cell = _stacked(equations, parameters, surrogates, rates, space.basis)
    spread = sandwich(scores, bread)
    jacobian = block_diag(space.jacobian, *(r.jacobian for r in rates))
    influence, lost = spread.through(jacobian)

    free_names = [name for name in names if name not in problem.fixed]
    stacked_names = np.array([*free_names, *(name for r in rates for name in r.names)])
    n_subjects = len(np.unique(problem.subject[problem.used]))
    estimates = np.where(
        space.free, problem.to_user @ parameters, [problem.fixed.get(n, 0.0) for n in names]
    )
    # A rate that no validated row shows is estimated at zero.
    on_limit = np.concatenate([np.zeros(len(names), dtype=bool), *(r.values == 0 for r in rates)])
    return Estimate(
        blocks=(*problem.blocks, *(r.block for r in rates)),
        values=np.concatenate([estimates, *(r.values for r in rates)]),
        uncertainty=Uncertainty.of_sandwich(influence, lost, on_limit),
        iterations=solution.iterations,
        warnings=(
            *(warning for sampling in samplings for warning in sampling.warnings),
            *(warning for r in rates for warning in r.warnings),
            *sandwich_warnings(
                list(stacked_names[spread.undetermined]), n_subjects, len(free_names)
            ),
            *convergence_warnings("GEE2", solution, free_names, options.tol),
            *_negative_cell_warning(lowest_cell),
        ),
        details={
            "paths": "exact" if equations.exact or not equations.has_association else "pairwise",
            "subjects": n_subjects,
            "rows": int(problem.used.sum()),
        }
        | ({"validation_weighted_by_reading": weighted} if weighted else {}),
        influence=influence,
    )


def _choose_equations(problem: Problem, paths: str) -> Equations:
    cohorts = find_cohorts(problem)
    if len(problem.start) == problem.n_mean:
        return Equations(problem, cohorts, exact=False, has_association=False)
    exact = exact_is_cheap(problem, cohorts) if paths == "auto" else paths == "exact"
    if exact and (count := most_paths(problem, cohorts)) > _MAX_EXACT_PATHS:
        raise SpecificationError(
            f"paths='exact' would sum over {count:,} paths of true categories for one subject, and "
            f"the limit is {_MAX_EXACT_PATHS:,}. Use paths='pairwise', which is also unbiased."
        )
    return Equations(problem, cohorts, exact=exact, has_association=True)


def _solve(
    equations: Equations,
    surrogates: Surrogates,
    space: Coordinates,
    options: Gee2Options,
    progress: bool,
) -> Solution:
    def totals(using: Equations, point: Array) -> tuple[Array, Array]:
        terms = using.evaluate(space.standardised(point), surrogates)
        return space.basis.T @ terms.scores.sum(axis=0), space.basis.T @ terms.bread @ space.basis

    start = space.nearest(equations.problem.start)
    try:
        with progress_counter("GEE2 iterations", progress) as advance:
            # The association is estimated well only near the right margins, so they come first.
            independent = replace(equations, exact=False, has_association=False)
            rough = solve(lambda z: totals(independent, z), start, tol=1e-2, max_iter=10)
            return solve(
                lambda z: totals(equations, z),
                rough.parameters if rough.converged else start,
                tol=options.tol,
                max_iter=options.max_iter,
                report=advance,
            )
    except Infeasible as error:
        raise SpecificationError(f"GEE2 cannot start: {error}. Check fixed=.") from None


def _stacked(
    equations: Equations,
    parameters: Array,
    surrogates: Surrogates,
    rates: Sequence[Rates],
    basis: Array,
) -> tuple[Array, Array, float]:
    """The scores and the bread of both stages together, and the lowest fitted cell."""
    terms = equations.evaluate(parameters, surrogates)
    bread = block_diag(basis.T @ terms.bread @ basis, *(r.bread for r in rates))
    n_free = basis.shape[1]
    for column, nudged in enumerate(_nudged_surrogates(equations.problem, rates), n_free):
        total = equations.evaluate(parameters, nudged, with_bread=False).scores.sum(axis=0)
        bread[:n_free, column] = -basis.T @ total.imag / _COMPLEX_STEP
    return np.hstack([terms.scores @ basis, *(r.scores for r in rates)]), bread, terms.lowest_cell


def _nudged_surrogates(problem: Problem, rates: Sequence[Rates]) -> Iterator[Surrogates]:
    for moved in rates:
        for slope in moved.d_surrogates:
            tables = [
                r.surrogates + 1j * _COMPLEX_STEP * (slope if r is moved else 0) for r in rates
            ]
            yield Surrogates.of(problem, [t[r.kind] for t, r in zip(tables, rates, strict=True)])


def _negative_cell_warning(lowest: float) -> Iterator[Warning]:
    if lowest < -1e-6:
        yield IdentificationWarning(
            f"The fitted 'association' terms give some pairs of categories a negative probability "
            f"(down to {lowest:.2g}), so they describe no distribution there. The coefficients "
            "remain consistent. For the association, prefer association='exchangeable'."
        )
