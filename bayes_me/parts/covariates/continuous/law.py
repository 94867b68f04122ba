"""The joint law of the continuous covariates' true values and records, and its parameters'
names."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.formulas.design import find_patterns
from bayes_me.parameters import Block, joined
from bayes_me.parts.covariates.continuous.base import ContinuousCovariate
from bayes_me.parts.on_demand import drift, linear, measurement
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Array, Tensor

#: These keep a covariance positive definite where it has a lower rank, and where it is zero.
_MARGIN, _TINY = 1e-9, 1e-100


def records_of(
    covariates: Sequence[ContinuousCovariate],
    variances: Array | None = None,
    reach: Array | None = None,
) -> "measurement.Records":
    """All the covariates' records, side by side. ``variances`` and ``reach`` are as in
    `Records`."""
    width = max(m.readings.shape[1] for m in covariates)
    readings = [
        np.pad(m.readings, [(0, 0), (0, width - m.readings.shape[1])], constant_values=np.nan)
        for m in covariates
    ]
    is_read = np.array([not m.scatters_truth for m in covariates])
    scale = np.column_stack([m.size.scale for m in covariates])
    blanks = (m.exposure.blank_root for m in covariates)
    roots = [root.reshape(len(scale), -1) for root in blanks if root is not None]
    drifts = any(m.exposure.drift for m in covariates)
    return (drift.DriftingRecords if drifts else measurement.Records)(
        covariates[0].subject,
        np.stack(readings, axis=1),
        np.column_stack([m.truth for m in covariates]),
        correlation=is_read * np.array([m.size.correlation for m in covariates]),
        error_scale=np.where(is_read, scale, 1),
        truth_scale=np.where(is_read, 1, scale),
        variances=variances,
        reach=reach,
        blank_kind=find_patterns(np.hstack(roots))[1] if roots else None,
    )


def error_law(covariates: Sequence[ContinuousCovariate], values: Values) -> "measurement.ErrorLaw":
    error_sds = [values.root(f"error_var[{m.name}]") for m in covariates]
    roots = {part: [truth_root(covariates, part, values)] for part in ("between", "within")}
    for place, m, error_sd in zip(np.eye(len(covariates)), covariates, error_sds, strict=True):
        if (
            m.exposure.unseen is not None
        ):  # what is not known of the exposure terms varies between subjects
            unseen = pt.dot(values.take(m.exposure_block.names), m.exposure.unseen)
            roots["between"].append(place[:, None] * pt.sqrt(pt.sqr(unseen).sum()))
        for part, share in m.error_in_truth(values).items():
            roots[part].append(share**0.5 * place[:, None] * error_sd)
    shifts, slopes = zip(*(m.line(values) for m in covariates), strict=True)
    return measurement.ErrorLaw(
        mean=pt.stack([m.truth_mean(values) for m in covariates], axis=1),
        between_root=pt.concatenate(roots["between"], axis=1),
        within_root=pt.concatenate(roots["within"], axis=1),
        error_sd=pt.stack(error_sds),
        slope=pt.stack(slopes),
        shift=pt.stack(shifts, axis=1),
        carried=pt.stack([_carried(m, values) for m in covariates], axis=1),
        blank_root=blank_root(covariates, values),
        correlation=_correlations(covariates, values),
    )


def _correlations(covariates: Sequence[ContinuousCovariate], values: Values) -> Tensor | None:
    """The `ErrorLaw.correlation` of the covariates, if any of them is a parameter."""
    if not any(m.size.has_correlation_prior for m in covariates):
        return None
    shares = (0.0 if m.scatters_truth else m.persistent_share(values) for m in covariates)
    return pt.stack([pt.as_tensor(share, dtype="float64") for share in shares])


def blank_root(covariates: Sequence[ContinuousCovariate], values: Values) -> Tensor:
    """The `ErrorLaw.blank_root` of the covariates, with no more columns than there are of them."""
    n_rows, size = len(covariates[0].subject), len(covariates)
    widths = [
        m.exposure.blank_root.shape[2] for m in covariates if m.exposure.blank_root is not None
    ]
    if not widths:
        return pt.as_tensor(np.zeros((n_rows, size, 0)))
    by_covariate = [
        pt.zeros((n_rows, widths[0]))
        if m.exposure.blank_root is None
        else pt.sum(m.exposure.blank_root * values.take(m.exposure_block.names)[:, None], axis=1)
        for m in covariates
    ]
    root = pt.stack(by_covariate, axis=1)
    if widths[0] > size:  # each column costs a latent value on every row
        cov = linear.product(root, linear.transposed(root)) * (
            1 + _MARGIN * np.eye(size)
        ) + _TINY * np.eye(size)
        root = linear.product(cov, linear.transposed(linear.inverse_root(cov, size)[0]))
    return pt.specify_shape(root, (n_rows, size, min(widths[0], size)))


def _carried(given: ContinuousCovariate, values: Values) -> Tensor:
    """The correlation of each visit effect with the subject's last, with shape (rows,)."""
    is_later = np.diff(given.subject, prepend=-1) == 0
    if given.exposure.drift is None:
        return pt.as_tensor(np.zeros(len(is_later)))
    spacing = given.exposure.drift.spacing
    gaps = np.where(is_later, np.diff(given.exposure.drift.time, prepend=0) / spacing.shortest, 1)
    return is_later * values.survival(f"exposure_rho[{given.name}]", spacing) ** gaps


def truth_root(covariates: Sequence[ContinuousCovariate], part: str, values: Values) -> Tensor:
    """A root of the covariance of one of the `truth_parts`, with a row for each covariate and a
    column for each that varies in this way.
    """
    members = varying(covariates, part)
    if not members:
        return pt.as_tensor(np.zeros((len(covariates), 0)))
    root = values.form(f"root of exposure_{part}", lambda: _covariance_root(members, part, values))
    placement = np.array([[m is member for member in members] for m in covariates], dtype=float)
    return pt.specify_shape(pt.dot(placement, root), placement.shape)


def _covariance_root(members: Sequence[ContinuousCovariate], part: str, values: Values) -> Tensor:
    variances = [f"exposure_{part}[{m.name}]" for m in members]
    return values.covariance_root(variances, correlation_names(members, part))


def correlation_names(
    members: Sequence[ContinuousCovariate], part: str
) -> dict[tuple[int, int], str]:
    """The name of each correlation of the truths that vary in one way, by pair of places."""
    return {
        (i, j): f"exposure_{part}_corr[{first.name},{second.name}]"
        for (i, first), (j, second) in combinations(enumerate(members), 2)
    }


def truth_parts(covariates: Sequence[ContinuousCovariate]) -> list[str]:
    """The ways in which the truths vary: ``between`` subjects, ``within`` them, and between each
    group's levels.
    """
    return [
        "between",
        "within",
        *dict.fromkeys(name for m in covariates for name in m.exposure.groups),
    ]


def error_blocks(covariates: Sequence[ContinuousCovariate]) -> list[Block]:
    blocks = [
        Block("error_var", tuple(m.name for m in covariates), "variance"),
        Block("reliability", tuple(m.name for m in varying(covariates, "between")), "probability"),
        Block(
            "correlation",
            tuple(m.name for m in covariates if m.size.has_correlation_prior),
            "probability",
        ),
        joined("calibration", [m.line_block for m in covariates]),
        joined("exposure", [m.exposure_block for m in covariates]),
    ]
    for part in truth_parts(covariates):
        names = tuple(m.name for m in varying(covariates, part))
        pairs = tuple(f"{a},{b}" for a, b in combinations(names, 2))
        blocks.append(Block(f"exposure_{part}", names, "variance"))
        blocks.append(Block(f"exposure_{part}_corr", pairs, "correlation"))
    blocks.append(
        Block("exposure_rho", tuple(m.name for m in covariates if m.exposure.drift), "probability")
    )
    return [block for block in blocks if block.names]


def varying(covariates: Sequence[ContinuousCovariate], part: str) -> list[ContinuousCovariate]:
    """The covariates whose truth has a variance of its own in one of the `truth_parts`."""
    return [m for m in covariates if part in m.truth_parts]
