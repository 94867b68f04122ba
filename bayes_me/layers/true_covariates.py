"""The measurement-error layer, as one call inside a user's own PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression

from bayes_me.backend.evaluate import plain_function
from bayes_me.backend.program import substituted
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.linear import subject_codes
from bayes_me.layers.measured import ErrorGuess, observe_records, true_values
from bayes_me.layers.measurement import ErrorLaw, Records
from bayes_me.layers.variables import DataOrder
from bayes_me.types import Array, Tensor


def TrueCovariates(
    name: str,
    *,
    subject: Array,
    readings: Array,
    mean: Tensor,
    between_root: Tensor,
    within_root: Tensor | None,
    error_sd: Tensor,
    correlation: Array | float = 0.0,
    slope: Tensor = 1.0,
    shift: Tensor = 0.0,
    truth: Array | None = None,
    error_scale: Array | float = 1.0,
    truth_scale: Array | float = 1.0,
) -> Tensor:
    """Add p error-prone covariates to the current ``pm.Model``, and return the truth, (rows, p).

    ::

        X_ij = mean_ij + truth_scale_ij (a_i + xi_ij)
        W_ij = shift_ij + slope X_ij + error_scale_ij (k_i + e_ij)

    X is the free variable ``name``, and the records are the observed variable
    ``name + "_records"``, which is drawn around it. X's transform takes account of the records, so
    the sampler sees nearly standard normals however small the error is. `bayes_me.ErrorLayer`
    builds all of this, with priors, from a DataFrame.

    Parameters
    ----------
    name
        The name of the variable in the model.
    subject
        Subject ids, with shape (rows,). A subject's rows are adjacent.
    readings
        The readings W, with shape (rows, p) or (rows, p, replicates), and NaN for none. For a
        Berkson error give no readings, and put the assigned value in ``mean``.
    mean, shift
        The truth's mean and the reading's shift, broadcast to (rows, p).
    between_root, within_root
        Roots of the truth's covariances between and within subjects, of a known shape (p, any),
        with cov(a) = between_root between_root' and likewise for xi. With ``within_root=None`` the
        truth is constant within a subject.
    error_sd, slope
        The SD of the error k + e, and the reading's slope on the truth, broadcast to (p,).
    correlation
        The known share of the error variance that is k, for each covariate.
    truth
        Validated values, with shape (rows, p), and NaN for none.
    error_scale, truth_scale
        Known factors, broadcast to (rows, p). An ``error_scale`` of zero marks an exact reading.

    Returns
    -------
    tensor
        The true covariates X, with shape (rows, p).

    Examples
    --------
    One covariate, which is read with a known error on three subjects' two visits:

    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     x = bme.layers.TrueCovariates(
    ...         "x",
    ...         subject=np.repeat([1, 2, 3], 2),
    ...         readings=np.array([[0.2], [0.9], [-1.1], [np.nan], [1.4], [2.0]]),
    ...         mean=pm.Normal("mean"),
    ...         between_root=pm.HalfNormal("between_sd", shape=(1, 1)),
    ...         within_root=pm.HalfNormal("within_sd", shape=(1, 1)),
    ...         error_sd=0.5,
    ...     )
    >>> [variable.name for variable in model.observed_RVs]
    ['x_records']
    """
    codes, readings = subject_codes(subject), np.asarray(readings, dtype=float)
    if readings.ndim not in (2, 3) or len(readings) != len(codes):
        raise SpecificationError("readings must be (rows, p) or (rows, p, replicates).")
    shape = readings.shape[:2]
    shares = np.broadcast_to(np.asarray(correlation, dtype=float), shape[1])
    if not np.all((shares >= 0) & (shares <= 1)):
        raise SpecificationError(f"correlation must be between 0 and 1, not {correlation!r}.")
    within_root = np.zeros((shape[1], 0)) if within_root is None else within_root
    roots = [pt.as_tensor(root).astype("float64") for root in (between_root, within_root)]
    if any(r.ndim != 2 or r.type.shape[0] != shape[1] or None in r.type.shape for r in roots):
        raise SpecificationError(
            f"between_root and within_root must be matrices of {shape[1]} rows whose shape is "
            "known. State it with pytensor.tensor.specify_shape."
        )
    tables = (np.nan if truth is None else truth, error_scale, truth_scale)
    known, *scales = (np.broadcast_to(np.asarray(x, dtype=float), shape) for x in tables)
    (between, within), by_row, each = roots, pt.zeros(shape), pt.zeros(shape[1])
    of_readings = error_sd + each, slope + each, shift + by_row
    law = ErrorLaw(mean + by_row, between, within, *of_readings, by_row, pt.zeros((*shape, 0)))
    readings, order = np.atleast_3d(readings), DataOrder(np.arange(len(codes)), codes)
    guess, variances = _first_guess(law, readings, known, scales[0])
    records = Records(codes, readings, known, shares, scales[0], scales[1], variances)
    truth = true_values(name, records, law, guess, order, None)
    observe_records(f"{name}_records", records, law, truth, order, None)
    return truth


def _first_guess(
    law: ErrorLaw, readings: Array, known: Array, scale: Array
) -> tuple[ErrorGuess, Array]:
    """The errors' parameters where the model's sampling would start, and the ``variances`` of
    `Records`."""
    model = pm.modelcontext(None).root
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )
    of_truth = sum(pt.sqr(root).sum(axis=1) for root in (law.between_root, law.within_root))
    graphs = [law.error_sd, law.slope, law.shift, of_truth + law.mean.var(axis=0)]
    graphs = substituted(graphs, dict(zip(model.free_RVs, starts, strict=True)))
    error_sd, slope, shift, of_prior = plain_function([], graphs)()

    def variance(values: Array, axis: tuple[int, ...] | int) -> Array:
        return np.ma.var(np.ma.masked_invalid(values), axis=axis, ddof=1).filled(np.nan)

    of_readings = variance(readings, (0, 2))
    if pm.pytensorf.rvs_in_graph(law.error_sd):
        # A vague prior starts far from the error's size, of which the readings say more.
        scatter = variance(readings / np.where(scale > 0, scale, np.nan)[:, :, None], 2)
        of_replicates = np.ma.masked_invalid(scatter).mean(axis=0).filled(np.nan)
        at_most = np.fmin(error_sd, np.sqrt(of_readings / 2))
        error_sd = np.where(of_replicates > 0, np.sqrt(of_replicates), at_most)
    of_truth = np.fmin(np.fmin(variance(known, 0), of_readings), of_prior)
    return ErrorGuess(error_sd, slope, shift), np.r_[of_readings, of_truth]
