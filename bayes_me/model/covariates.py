"""The layers of the error-prone covariates, from their parameters."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pytensor.tensor as pt

from bayes_me.data.categorical import Readings
from bayes_me.data.design import find_patterns
from bayes_me.data.measurements import Measurements
from bayes_me.data.prepared import Prepared
from bayes_me.layers.drift import DriftingRecords
from bayes_me.layers.linear import dense_root, inverse_root, product, transposed
from bayes_me.layers.measurement import ErrorLaw, Records
from bayes_me.layers.misclassification import HiddenCategories, Misclassification
from bayes_me.model.names import calibration_block, exposure_block, rate_block, varying
from bayes_me.model.values import Values
from bayes_me.types import Array, Tensor

#: These keep a covariance positive definite where it has a lower rank, and where it is zero.
_MARGIN, _TINY = 1e-9, 1e-100


def records_of(
    covariates: Sequence[Measurements], variances: Array | None = None, reach: Array | None = None
) -> Records:
    width = max(m.readings.shape[1] for m in covariates)
    readings = [
        np.pad(m.readings, [(0, 0), (0, width - m.readings.shape[1])], constant_values=np.nan)
        for m in covariates
    ]
    is_read = np.array([m.assigned is None for m in covariates])
    scale = np.column_stack([m.scale for m in covariates])
    roots = [m.blank_root.reshape(len(scale), -1) for m in covariates if m.blank_root is not None]
    kind = DriftingRecords if any(m.drift for m in covariates) else Records
    return kind(
        covariates[0].subject,
        np.stack(readings, axis=1),
        np.column_stack([m.truth for m in covariates]),
        correlation=is_read * np.array([m.correlation for m in covariates]),
        error_scale=np.where(is_read, scale, 1),
        truth_scale=np.where(is_read, 1, scale),
        variances=variances,
        reach=reach,
        blank_kind=find_patterns(np.hstack(roots))[1] if roots else None,
    )


def error_law(covariates: Sequence[Measurements], values: Values) -> ErrorLaw:
    error_sds = [values.root(f"error_var[{m.name}]") for m in covariates]
    roots = {part: [truth_root(covariates, part, values)] for part in ("between", "within")}
    for place, m, error_sd in zip(np.eye(len(covariates)), covariates, error_sds, strict=True):
        if m.unseen is not None:  # what is not known of the exposure terms varies between subjects
            unseen = pt.dot(values.take(exposure_block(m).names), m.unseen)
            roots["between"].append(place[:, None] * pt.sqrt(pt.sqr(unseen).sum()))
        # A Berkson error is part of the truth's own variation.
        persistent = 1 if m.per_subject else m.correlation
        for part, share in [("between", persistent), ("within", 1 - persistent)]:
            if m.assigned is not None and share > 0:
                roots[part].append(np.sqrt(share) * place[:, None] * error_sd)
    shifts, slopes = zip(*(calibration_line(m, values) for m in covariates), strict=True)
    return ErrorLaw(
        mean=pt.stack([truth_mean(m, values) for m in covariates], axis=1),
        between_root=pt.concatenate(roots["between"], axis=1),
        within_root=pt.concatenate(roots["within"], axis=1),
        error_sd=pt.stack(error_sds),
        slope=pt.stack(slopes),
        shift=pt.stack(shifts, axis=1),
        carried=pt.stack([_carried(m, values) for m in covariates], axis=1),
        blank_root=blank_root(covariates, values),
    )


def blank_root(covariates: Sequence[Measurements], values: Values) -> Tensor:
    """That of `ErrorLaw`, with no more columns than there are covariates."""
    n_rows, size = len(covariates[0].subject), len(covariates)
    widths = [m.blank_root.shape[2] for m in covariates if m.blank_root is not None]
    if not widths:
        return pt.as_tensor(np.zeros((n_rows, size, 0)))
    by_covariate = [
        pt.zeros((n_rows, widths[0]))
        if m.blank_root is None
        else pt.sum(m.blank_root * values.take(exposure_block(m).names)[:, None], axis=1)
        for m in covariates
    ]
    root = pt.stack(by_covariate, axis=1)
    if widths[0] > size:  # each column costs a latent value on every row
        cov = product(root, transposed(root)) * (1 + _MARGIN * np.eye(size)) + _TINY * np.eye(size)
        root = product(cov, transposed(inverse_root(cov, size)[0]))
    return pt.specify_shape(root, (n_rows, size, min(widths[0], size)))


def _carried(given: Measurements, values: Values) -> Tensor:
    """(rows,) The correlation of each visit effect with the subject's last."""
    is_later = np.diff(given.subject, prepend=-1) == 0
    if given.drift is None:
        return pt.as_tensor(np.zeros(len(is_later)))
    spacing = given.drift.spacing
    gaps = np.where(is_later, np.diff(given.drift.time, prepend=0) / spacing.shortest, 1)
    return is_later * values.survival(f"exposure_rho[{given.name}]", spacing) ** gaps


def truth_mean(given: Measurements, values: Values) -> Tensor:
    if given.assigned is not None:
        return pt.as_tensor(given.assigned)
    return pt.dot(given.exposure.values, values.take(exposure_block(given).names))


def calibration_line(given: Measurements, values: Values) -> tuple[Tensor, Tensor]:
    """The shift of each row's reading, and the slope."""
    if given.calibration is None:
        return pt.as_tensor(np.zeros(len(given.subject))), pt.as_tensor(np.float64(1))
    coefficients = values.take(calibration_block(given).names)
    shift = pt.dot(given.calibration.design.values, coefficients[:-1])
    if (held := given.calibration.held) is not None:
        shift += pt.dot(held, given.calibration.coefficients[:-1] - coefficients[:-1])
    return shift, coefficients[-1]


def truth_root(covariates: Sequence[Measurements], part: str, values: Values) -> Tensor:
    """(covariates, those that vary in this way) A root of the covariance of that part."""
    members = varying(covariates, part)
    if not members:
        return pt.as_tensor(np.zeros((len(covariates), 0)))
    root = values.form(f"root of exposure_{part}", lambda: _covariance_root(members, part, values))
    placement = np.array([[m is member for member in members] for m in covariates], dtype=float)
    return pt.specify_shape(pt.dot(placement, root), placement.shape)


def _covariance_root(members: Sequence[Measurements], part: str, values: Values) -> Tensor:
    correlations = {
        (i, j): values[f"exposure_{part}_corr[{first.name},{second.name}]"]
        for (i, first), (j, second) in combinations(enumerate(members), 2)
    }
    variances = values.take(f"exposure_{part}[{m.name}]" for m in members)
    return dense_root(variances, correlations, len(members))


def hidden_categories(data: Prepared, values: Values) -> HiddenCategories:
    if data.transitions is None:
        return HiddenCategories()
    errors = tuple(misclassification(readings, values) for readings in data.categorical)
    coefficients = values.take(data.transitions.block.names)
    of_controls = None if data.controls is None else values.take(data.controls.block.names)
    return HiddenCategories(errors, data.transitions, coefficients, data.controls, of_controls)


def misclassification(readings: Readings, values: Values) -> Misclassification:
    """An error that has no parameter among the values, and no stated rate, does not occur."""
    size = readings.n_levels
    cells = np.eye(size**2, dtype=bool).reshape(-1, size, size)
    free = np.reshape([rate_block(readings, x).names[0] in values for x in cells], (size, size))
    if not free.any():
        known = np.eye(size) if readings.matrix is None else readings.matrix
        return Misclassification(readings, pt.as_tensor(known))
    by_cell = values.take(rate_block(readings, free).names).reshape((int(free.sum()), -1))
    table = in_cells(by_cell.T, free)
    if readings.rates_vary:
        return Misclassification(readings, table, free | np.eye(size, dtype=bool))

    def completed() -> Tensor:
        # Draws of a normal approximation may add to more than one.
        rates = table[0] + np.eye(size) * pt.maximum(1 - table[0].sum(axis=1), 1e-9)
        return rates / rates.sum(axis=1, keepdims=True)

    return Misclassification(readings, values.form(f"matrix of {readings.name}", completed))


def in_cells(values: Tensor, cells: Array) -> Tensor:
    """(any, levels, levels) From (any, marked cells), with zeros in the others."""
    return pt.dot(values, np.eye(cells.size)[cells.ravel()]).reshape((-1, *cells.shape))
