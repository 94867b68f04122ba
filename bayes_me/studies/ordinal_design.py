"""The simulation design of Xu, Liu and Yi's paper on mgee2."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import log
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_me.api.ordinal import Ordinal
from bayes_me.exceptions import SpecificationError, require_count
from bayes_me.specification.misclassified import Misclassified, rates_in_order
from bayes_me.studies.global_odds import draw_panel
from bayes_me.studies.simulation import Simulation, attended, draw_categories, require_share
from bayes_me.types import Array

#: The paper's rates, with 5% of each category misread.
PAPER_MATRIX = ((0.95, 0.04, 0.01), (0.03, 0.95, 0.02), (0.01, 0.04, 0.95))


def simulate_ordinal(
    n_subjects: int = 1000,
    n_visits: int = 3,
    *,
    thresholds: Sequence[float] = (log(2), log(1 / 2)),
    covariate_effects: Sequence[float] = (log(2), log(3)),
    treatment_effect: float = log(1 / 2),
    visit_effects: Sequence[float] = (0.0, log(3 / 4), log(1 / 2)),
    odds_ratio: Any = 3.0,
    response_matrix: Any = PAPER_MATRIX,
    covariate_matrix: Any = PAPER_MATRIX,
    covariate_probabilities: Sequence[float] = (0.5, 0.3, 0.2),
    covariate_persistence: float = 0.0,
    validation: float = 0.3,
    dropout: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate an ordinal response Y and a categorical covariate X, read as S and W.

    ::

        logit P(Y >= k) = thresholds[k] + covariate_effects[X] + treatment_effect treatment
                          + visit_effects[visit]

    The default coefficients are Table 1 of Xu, Liu and Yi's paper. It states neither the
    association nor the distribution of X, so those defaults are read off its example data.

    Parameters
    ----------
    n_subjects, n_visits
        The numbers of subjects, and of rows for each.
    thresholds
        The logits of P(Y >= k), which decrease. Y has one more category than there are thresholds.
    covariate_effects
        Of each category of X but the first.
    treatment_effect
        The log odds ratio of the treatment, which the first half of the subjects get.
    visit_effects
        From the first visit on. They repeat if there are more visits.
    odds_ratio
        The global odds ratio between any two visits, exactly: one number, or a symmetric (K, K)
        table by pair of cuts.
    response_matrix, covariate_matrix
        P[true, observed].
    covariate_probabilities
        The share of each category of X.
    covariate_persistence
        The chance that X is carried over from the visit before, instead of drawn afresh.
    validation
        The share of rows that show the truth.
    dropout
        The share of subjects who leave, completely at random, at a visit after the first.
    seed
        A number or a NumPy generator. The same seed gives the same data.

    Returns
    -------
    Simulation
        ``data`` has ``ID``, ``visit``, ``treatment``, ``S``, ``W``, and ``Y`` and ``X`` where
        ``delta`` is 1. ``latent`` has ``Y`` and ``X`` on every row. Its model knows the rates.

    References
    ----------
    Xu, Y., Liu, S. S. and Yi, G. Y. (2021). mgee2: An R package for marginal analysis of
    longitudinal ordinal data with misclassified responses and covariates. *The R Journal*,
    RJ-2021-093.

    Examples
    --------
    By default, 5% of the readings are wrong.

    >>> study = bme.studies.simulate_ordinal(1000, seed=1)
    >>> list(study.data.columns)
    ['ID', 'visit', 'treatment', 'S', 'W', 'Y', 'X', 'delta']
    >>> print(f"{(study.data['W'] != study.latent['X']).mean():.2f}")
    0.05
    """
    require_count("n_subjects", n_subjects)
    require_count("n_visits", n_visits)
    require_share("validation", validation)
    require_share("covariate_persistence", covariate_persistence)
    cuts, x_effects = np.array(thresholds, dtype=float), np.r_[0.0, covariate_effects]
    shares = np.array(covariate_probabilities, dtype=float)
    if np.any(np.diff(cuts) >= 0):
        raise SpecificationError("thresholds are the logits of P(Y >= k), so they must decrease.")
    if shares.shape != x_effects.shape or shares.min() < 0 or not np.isclose(shares.sum(), 1):
        raise SpecificationError(
            f"covariate_probabilities must be {len(x_effects)} shares that sum to one: one more "
            "than there are covariate_effects."
        )
    psi = _odds_ratio_table(odds_ratio, len(cuts))
    y_rates = _rates(response_matrix, "Y", len(cuts) + 1)
    x_rates = _rates(covariate_matrix, "X", len(shares))

    rng = np.random.default_rng(seed)
    shape = n_subjects, n_visits
    x = draw_categories(np.broadcast_to(shares, (*shape, len(shares))), rng)
    for visit in range(1, n_visits):
        stays = rng.random(n_subjects) < covariate_persistence
        x[stays, visit] = x[stays, visit - 1]
    subject, visit_index = np.indices(shape)
    treatment = (subject < n_subjects // 2).astype(int)
    by_visit = np.resize(np.array(visit_effects, dtype=float), n_visits)
    linear = x_effects[x] + treatment_effect * treatment + by_visit
    y = draw_panel(expit(linear[..., None] + cuts), psi, rng)

    validated = rng.random(shape) < validation
    columns = {
        "ID": subject + 1,
        "visit": visit_index + 1,
        "treatment": treatment,
        "S": draw_categories(y_rates[y], rng),
        "W": draw_categories(x_rates[x], rng),
        "Y": np.where(validated, y, np.nan),
        "X": np.where(validated, x, np.nan),
        "delta": validated.astype(int),
    }
    seen = attended(n_subjects, n_visits, dropout, rng)
    truth = {f"S>={k}": value + by_visit[0] for k, value in enumerate(cuts, 1)}
    truth |= {f"W[T.{h}]": value for h, value in enumerate(x_effects[1:], 1)}
    truth["treatment"] = treatment_effect
    truth |= {f"C(visit)[T.{j}]": value - by_visit[0] for j, value in enumerate(by_visit[1:], 2)}
    truth |= _association_truth(np.log(psi), log_linear=np.ndim(odds_ratio) > 0)
    return Simulation(
        data=pd.DataFrame({name: values[seen] for name, values in columns.items()}),
        latent=pd.DataFrame({"Y": y[seen], "X": x[seen]}),
        formula="S ~ W + treatment" + (" + C(visit)" if n_visits > 1 else ""),
        truth=pd.Series(truth, name="truth"),
        model_class=Ordinal,
        arguments={
            "subject": "ID",
            "time": "visit",
            "errors": {"S": Misclassified(y_rates), "W": Misclassified(x_rates)},
            "association": "log-linear" if np.ndim(odds_ratio) else "exchangeable",
        },
    )


def _rates(matrix: Any, name: str, n_levels: int) -> Array:
    return np.asarray(rates_in_order(Misclassified(matrix), name, range(n_levels))[0])


def _odds_ratio_table(odds_ratio: Any, n_cuts: int) -> Array:
    psi = np.array(odds_ratio, dtype=float)
    valid = psi.shape in [(), (n_cuts, n_cuts)] and np.all(np.isfinite(psi) & (psi > 0))
    if not (valid and np.allclose(psi, psi.T)):
        raise SpecificationError(
            f"odds_ratio must be a positive number, or a symmetric {n_cuts} x {n_cuts} table."
        )
    return np.broadcast_to(psi, (n_cuts, n_cuts))


def _association_truth(log_psi: Array, *, log_linear: bool) -> dict[str, float]:
    base, later = log_psi[0, 0], range(1, len(log_psi) if log_linear else 0)
    truth = {"association[Intercept]": base}
    truth |= {f"association[{k + 1}]": log_psi[0, k] - base for k in later}
    for k, t in combinations_with_replacement(later, 2):
        truth[f"association[{k + 1},{t + 1}]"] = (
            log_psi[k, t] - log_psi[0, k] - log_psi[0, t] + base
        )
    return truth
