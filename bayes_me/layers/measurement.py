"""Continuous covariates that are read with error.

::

    truth      X_ij = mean_ij + a_i + xi_ij              a_i ~ N(0, S_a),  xi_ij ~ N(0, S_xi)
    reading    W_ij = shift_ij + slope X_ij + k_i + e_ij     var(k_i) = correlation var(k_i + e_ij)

Everything is normal, so the density of the records and the law of X given them have closed forms.
Both cost time in proportion to the number of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.band_ops import band_solve
from bayes_me.backend.indexing import as_index
from bayes_me.data.formulas.design import find_patterns
from bayes_me.data.panel.rows import Panel, subject_bounds, visit_numbers
from bayes_me.layers.densities import LOG_2PI
from bayes_me.layers.linear import (
    Squares,
    inverse_root,
    product,
    sum_by,
    take,
    transposed,
)
from bayes_me.types import Array, Tensor

#: An exact record gets an error variance of this share of its column's variance. One formula then
#: serves every case, and both the bias and the rounding error are of about this size.
_EXACT = 1e-8


@dataclass(frozen=True)
class ErrorLaw:
    """The parameters of the law of p true covariates and of their readings.

    Attributes
    ----------
    mean, shift
        The truth's mean and the reading's shift, with shape (rows, p).
    between_root, within_root
        Roots of the truth's covariances between and within subjects, with shape (p, any):
        S_a = between_root between_root', and likewise S_xi.
    error_sd, slope
        The error's SD and the reading's slope on the truth, with shape (p,).
    carried
        The correlation of xi with the subject's last, with shape (rows, p). Only `DriftingRecords`
        has any.
    blank_root
        A root of the further covariance of a row's truth, with shape (rows, p, any), where ``mean``
        is not known because a term of it is blank. Rows are independent in this.
    correlation
        The share of each error's variance that persists, with shape (p,), if some share is a
        parameter. Those that `Records` was given then only say which are not zero.
    """

    mean: Tensor
    between_root: Tensor
    within_root: Tensor
    error_sd: Tensor
    slope: Tensor
    shift: Tensor
    carried: Tensor
    blank_root: Tensor
    correlation: Tensor | None = None

    @property
    def tensors(self) -> list[Tensor]:
        """The fields that the law has, in their order."""
        return [x for field in fields(self) if (x := getattr(self, field.name)) is not None]


@dataclass(frozen=True)
class TrueValues:
    """The law of the true covariates X given the records.

    X = mean + shared g + own z, for standard normal g and z.

    Attributes
    ----------
    logp
        The log-density of the records, with shape (subjects,).
    mean, shared, own
        The mean of X and its loadings on g and z, with shapes (rows, p), (rows, p, n_shared) and
        (rows, p, n_own). A subject has one g, a row one z.
    is_steady
        Declares that all of a subject's rows load alike on g.
    own_root
        The lower band that takes z, row after row, to standard normals. It is given only if z is
        linked across rows, and so not standard.
    shifted
        A function of (rows, p, k) shifts of the truth's prior mean. It returns how far each moves
        ``mean``, and the parts of the density's sum of squares. Those have the records' residuals
        in their first column, and in the next k what each shift takes off them.
    """

    logp: Tensor
    mean: Tensor
    shared: Tensor
    own: Tensor
    n_shared: int
    n_own: int
    is_steady: bool = False
    own_root: Tensor | None = None
    shifted: Callable[[Tensor], tuple[Tensor, list[Squares]]] | None = None

    @classmethod
    def none(cls, panel: Panel, n_covariates: int) -> "TrueValues":
        """True values that are all zero, without records and without spread."""
        empty = pt.zeros((panel.n_rows, n_covariates, 0))
        return cls(pt.zeros(panel.n_subjects), empty.sum(axis=2), empty, empty, 0, 0, True)

    def coloured(self, standard: Tensor) -> Tensor:
        """The rows' z that these standard normals give, both with shape (rows, n_own, draws)."""
        if self.own_root is None:
            return standard
        flat = standard.reshape((self.own_root.type.shape[1], standard.shape[2]))
        return band_solve(self.own_root, flat).reshape(standard.shape)

    def at(self, shared: Tensor, own: Tensor) -> Tensor:
        """The true covariates at each row's g and z, with shape (rows, p, draws).

        Both arguments have shape (rows, ..., draws).
        """
        return self.mean[:, :, None] + product(self.shared, shared) + product(self.own, own)


@dataclass(frozen=True)
class Loadings:
    """The loadings of the truth and of the channels on standard normal g and z, for some rows.

    With k, e and the parts of X all written in g and z::

        X - mean         = between g + within z
        channels - mean  = on_shared g + on_own z + noise

    ``between`` and ``within`` are (rows, p, any), and the other loadings (rows, channels, any).
    ``variance`` is (rows, channels), that of the noise of one record.
    """

    between: Tensor
    within: Tensor
    on_shared: Tensor
    on_own: Tensor
    variance: Tensor


class Records:
    """The readings and validated truths of a panel. The arguments are those of `TrueCovariates`.

    A *channel* is a covariate's mean reading on a row, or its validated truth. The covariances
    depend only on which records a subject has, so they are worked out on one example of each kind.
    ``variances`` has the variance of each covariate's readings and then of each truth, for a
    panel that is too small to show them. ``reach`` is (rows, any): the marks of the rows that
    each of the last columns of `ErrorLaw.between_root` reaches. ``blank_kind`` is (rows,), and
    equal for rows that have the same `ErrorLaw.blank_root`.

    Attributes
    ----------
    counts, covariate
        The number of records in each channel, with shape (rows, channels), and each channel's
        covariate, with shape (channels,).
    floor
        The variance that each channel's records have even if they are exact.
    example_of
        Each row's place among the example rows of `loadings`, with shape (rows,).
    """

    def __init__(
        self,
        subject: Array,
        readings: Array,
        truth: Array,
        correlation: Array,
        error_scale: Array,
        truth_scale: Array,
        variances: Array | None = None,
        reach: Array | None = None,
        blank_kind: Array | None = None,
    ) -> None:
        self._arguments: tuple[Any, ...] = (
            subject,
            readings,
            truth,
            correlation,
            error_scale,
            truth_scale,
        )
        self._arguments += variances, reach, blank_kind
        self.subject = subject
        self._reach = np.empty((len(subject), 0)) if reach is None else reach
        self._table = np.concatenate([readings, truth[:, :, None]], axis=2)
        self._recorded = ~np.isnan(self._table)
        self._correlation = correlation
        self._error_scale = error_scale
        self._truth_scale = truth_scale
        counts = np.hstack([self._recorded[:, :, :-1].sum(axis=2), self._recorded[:, :, -1]])
        self._channels = channels = np.flatnonzero(counts.any(axis=0))
        n_covariates, self.counts = truth.shape[1], counts[:, channels]
        self.n_covariates = n_covariates
        self.covariate, self._is_reading = channels % n_covariates, channels < n_covariates
        if variances is None:
            variances = np.array([np.nanvar(self._records_of(c)) for c in range(len(channels))])
        else:
            variances = variances[channels]
        self.floor = _EXACT * np.where(variances > 0, variances, 1)
        traits = [self.counts, error_scale, truth_scale, self._reach]
        self._find_examples(
            np.column_stack(traits if blank_kind is None else [*traits, blank_kind])
        )

    @property
    def values(self) -> Array:
        """Every record, by row, then covariate, then replicate, with the truth last."""
        return self._table[self._recorded]

    @property
    def rows(self) -> Array:
        """The row of each of the `values`."""
        return np.nonzero(self._recorded)[0]

    @property
    def has_persistent_errors(self) -> bool:
        return bool(self._correlation.any())

    def condition(self, law: ErrorLaw, values: Tensor | None = None) -> TrueValues:
        """The density of the records, or of other ``values`` in their place, and X given them.

        A subject's rows are independent given g. So g is conditioned on all of them, and then each
        z on its own row, and no matrix ever grows with the number of visits.
        """
        loadings, counts = self.loadings(law), self.counts[self._examples]
        on_own, n_channels = loadings.on_own, counts.shape[1]
        n_shared = loadings.between.type.shape[-1]
        n_own = law.within_root.type.shape[-1] + law.blank_root.type.shape[-1]
        kinds = self._kind[self.subject[self._examples]]

        # 1. Whiten each row's channels given g. An empty channel gets a variance of one and no
        #    loadings, so it says nothing.
        noise = (counts > 0) * loadings.variance / np.maximum(counts, 1) + (counts == 0)
        row_cov = product(on_own, transposed(on_own)) + noise[:, :, None] * np.eye(n_channels)
        whiten, row_log_det = inverse_root(row_cov, n_channels)
        white_on_g = product(whiten, loadings.on_shared)

        # 2. Given the records, g has its prior's precision plus what each row adds. Write it as
        #    g = g_root h, so that h has unit variance.
        g_precision = sum_by(product(transposed(white_on_g), white_on_g), kinds) + np.eye(n_shared)
        g_root, subject_log_det = inverse_root(g_precision, n_shared)
        g_root = transposed(g_root)
        white_on_h = product(white_on_g, g_root[kinds])

        # 3. Given g, regress X on the row's whitened channels. What is left of z is X's own noise.
        #    g moves X directly, and moves the channels that the regression then corrects for.
        gain = product(loadings.within, transposed(product(whiten, on_own)))
        truth_on_h = product(loadings.between - product(gain, white_on_g), g_root[kinds])
        z_precision = product(transposed(on_own), on_own / noise[:, :, None]) + np.eye(n_own)
        truth_on_z = product(loadings.within, transposed(inverse_root(z_precision, n_own)[0]))

        # 4. Only now do the values enter, so from here on every row is worked out.
        rows, kind = as_index(self.example_of), as_index(self._kind)
        residual, scatter = self.residuals(law, values)

        def explain(residuals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """How far residuals move X, what is left of them, and the g that they imply.

            ``residuals`` has shape (rows, channels, k).
            """
            white = product(whiten[rows], residuals)
            h_mean = sum_by(product(transposed(white_on_h[rows]), white), self.subject)
            h_by_row = take(h_mean, self.subject)
            moved = product(truth_on_h[rows], h_by_row) + product(gain[rows], white)
            unexplained = white - product(white_on_h[rows], h_by_row)
            return moved, unexplained, product(g_root[kind], h_mean)

        def shifted(shifts: Tensor) -> tuple[Tensor, list[Squares]]:
            moved, unexplained, g = explain(self.with_shifts(law, residual, shifts))
            of_g = Squares.of(g, np.arange(len(self._kind)), n_shared)
            return shifts - moved[:, :, 1:], [
                Squares.of(unexplained, self.subject, n_channels),
                of_g,
            ]

        # 5. The density's quadratic form is the least sum of squares of the whitened channels and
        #    of g. Taken at the minimum, and not as a difference of squares, it keeps its digits.
        #    Replicates add their scatter around their mean.
        moved, unexplained, g = (x[:, :, 0] for x in explain(residual[:, :, None]))
        by_row = pt.sqr(unexplained).sum(axis=1) + (scatter / loadings.variance[rows]).sum(axis=1)
        squares = sum_by(by_row, self.subject) + pt.sqr(g).sum(axis=1)
        of_replicates = np.maximum(counts - 1, 0) * pt.log(loadings.variance)
        of_replicates += np.log(np.maximum(counts, 1))
        log_det = row_log_det - (of_replicates + counts * LOG_2PI).sum(axis=1) / 2
        return TrueValues(
            logp=(sum_by(log_det, kinds) + subject_log_det)[kind] - squares / 2,
            mean=law.mean + moved,
            shared=truth_on_h[rows],
            own=truth_on_z[rows],
            n_shared=n_shared,
            n_own=n_own,
            is_steady=self._rows_alike,
            shifted=shifted,
        )

    def draw(self, law: ErrorLaw, rng: np.random.Generator) -> Array:
        """Draw new records, laid out as `values`, from a law that holds arrays."""
        mean, between_root, within_root, error_sd, slope, shift, carried, of_blanks = law.tensors[
            :8
        ]
        n_subjects, (n_rows, n_covariates, width) = self.subject[-1] + 1, self._table.shape
        between = rng.normal(size=(n_subjects, between_root.shape[1])) @ between_root.T
        within = rng.normal(size=(n_rows, within_root.shape[1])) @ within_root.T
        visit = visit_numbers(self.subject)
        for rows in (np.flatnonzero(visit == later) for later in range(1, visit.max() + 1)):
            kept = carried[rows]
            within[rows] = kept * within[rows - 1] + np.sqrt(1 - kept**2) * within[rows]
        truth = mean + self._truth_scale * (between[self.subject] + within)
        truth += np.sum(of_blanks * rng.normal(size=(n_rows, 1, of_blanks.shape[2])), axis=2)
        persistent = rng.normal(size=(n_subjects, n_covariates)) * np.sqrt(self._shares(law))
        fresh = rng.normal(size=(width - 1, n_rows, n_covariates)) * np.sqrt(1 - self._shares(law))
        errors = error_sd * self._error_scale * (persistent[self.subject] + fresh)
        return np.stack([*(shift + slope * truth + errors), truth], axis=2)[self._recorded]

    def of_truth(self) -> Self:
        """The panel as if every true value were validated, and nothing were read. The density of
        its records is that of the truth."""
        shape, others = (len(self.subject), self.n_covariates), self._arguments[4:]
        records = np.empty((*shape, 0)), np.zeros(shape), np.zeros(self.n_covariates)
        return type(self)(self.subject, *records, *others)

    def without_drift(self) -> "Records":
        """A copy of the records, for a law that carries nothing over from visit to visit."""
        return Records(*self._arguments)

    def given_truth(self, law: ErrorLaw, truth: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the SD of each of the `values`, given the (rows, p) truth."""
        row, covariate, place = np.nonzero(self._recorded)
        is_reading = place < self._table.shape[2] - 1
        channel = np.searchsorted(self._channels, covariate + self.n_covariates * ~is_reading)
        reading = (law.shift + law.slope * truth)[row, covariate]
        sd = is_reading * self._error_scale[row, covariate] * law.error_sd[covariate]
        mean = reading if is_reading.all() else pt.where(is_reading, reading, truth[row, covariate])
        return mean, pt.sqrt(pt.sqr(sd) + self.floor[channel])

    def _shares(self, law: ErrorLaw) -> Tensor:
        """The share of each error's variance that persists within a subject, with shape (p,)."""
        return self._correlation if law.correlation is None else law.correlation

    def _records_of(self, channel: int) -> Array:
        table = self._table[:, self.covariate[channel]]
        return table[:, :-1] if self._is_reading[channel] else table[:, -1:]

    def _slopes(self, law: ErrorLaw) -> Tensor:
        """Each channel's slope on its truth, with shape (channels,). A validated value's is one."""
        return self._is_reading * law.slope[self.covariate] + ~self._is_reading

    def _find_examples(self, description: Array) -> None:
        starts = subject_bounds(self.subject)
        kinds: dict[bytes, int] = {}
        parts = np.split(description, starts[1:-1])
        self._kind = np.array([kinds.setdefault(part.tobytes(), len(kinds)) for part in parts])
        first = np.unique(self._kind, return_index=True)[1]
        self._examples = np.flatnonzero(np.isin(self.subject, first))
        shift = (starts[first][self._kind] - starts[:-1])[self.subject]
        # Rows of one subject that have the same records share one example too.
        first_alike, alike = find_patterns(np.column_stack([self.subject, description]))
        self.example_of = np.searchsorted(self._examples, first_alike[alike] + shift)
        #: Whether each subject's rows all have the same records, and so the same loadings.
        self._rows_alike = len(first_alike) == len(self._kind)

    def loadings(self, law: ErrorLaw) -> Loadings:
        """The loadings of the truth and of the channels on g and z, for the example rows."""
        rows, covariate = self._examples, self.covariate
        correlation, persists = self._shares(law), self._correlation > 0
        placement = np.eye(self.n_covariates)[:, persists]
        persistent = placement * correlation[np.flatnonzero(persists)] ** 0.5
        between, within = (
            self._truth_scale[rows, :, None] * root for root in (law.between_root, law.within_root)
        )
        if law.blank_root.type.shape[-1]:
            within = pt.concatenate([within, law.blank_root[rows]], axis=2)
        if self._reach.size:
            n_plain = law.between_root.type.shape[1] - self._reach.shape[1]
            between *= np.pad(self._reach[rows], [(0, 0), (n_plain, 0)], constant_values=1)[:, None]
        seen = self.counts[rows] > 0
        gain = seen * self._slopes(law)
        sd = self._is_reading * self._error_scale[rows][:, covariate] * law.error_sd[covariate]
        on_shared = [
            gain[:, :, None] * between[:, covariate],
            (seen * sd)[:, :, None] * persistent[covariate],
        ]
        return Loadings(
            pt.concatenate([between, np.zeros((len(rows), *placement.shape))], axis=2),
            within,
            pt.concatenate(on_shared, axis=2),
            gain[:, :, None] * within[:, covariate],
            pt.sqr(sd) * (1 - correlation[covariate]) + self.floor,
        )

    def with_shifts(self, law: ErrorLaw, residual: Tensor, shifts: Tensor) -> Tensor:
        """The residuals, and what each of k shifts of the truth takes off them.

        The result has shape (rows, channels, 1 + k).
        """
        moved = ((self.counts > 0) * self._slopes(law))[:, :, None] * shifts[:, self.covariate]
        return pt.concatenate([residual[:, :, None], moved], axis=2)

    def residuals(self, law: ErrorLaw, values: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each channel's mean record less its expectation, and the sum of squares around that mean.

        Both have shape (rows, channels).
        """
        table = pt.as_tensor(np.nan_to_num(self._table))
        if values is not None:
            table = pt.zeros(self._table.shape)[np.nonzero(self._recorded)].set(values)
        is_last = np.arange(self._table.shape[2]) == self._table.shape[2] - 1
        used = self._recorded[:, self.covariate] & (is_last != self._is_reading[:, None])
        records = table[:, self.covariate] * used
        average = records.sum(axis=2) / np.maximum(self.counts, 1)
        reading, truth = (
            x[:, self.covariate] for x in (law.shift + law.slope * law.mean, law.mean)
        )
        expected = self._is_reading * reading + ~self._is_reading * truth
        scatter = pt.sqr(records - used * average[:, :, None]).sum(axis=2)
        return (self.counts > 0) * (average - expected), scatter
