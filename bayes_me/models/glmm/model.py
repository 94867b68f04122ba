"""The public class of the generalised linear mixed model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_me.exceptions import SpecificationError, SpecificationWarning
from bayes_me.models.arguments import checks_arguments
from bayes_me.models.base import as_dict
from bayes_me.models.errors.checks import require_admissible
from bayes_me.models.errors.statements import ContinuousError
from bayes_me.models.glmm.covariance import ChainDesign, Cholesky, RandomIntercept, formulas_of
from bayes_me.models.glmm.description import describe
from bayes_me.models.mixed.data import MixedData, prepare
from bayes_me.models.mixed.model import MixedModel
from bayes_me.models.mixed.outcome import KINDS, Outcome, read_outcome, require_family
from bayes_me.panel.doubts import gap_warnings, time_warnings
from bayes_me.panel.formula import column_terms
from bayes_me.panel.panel import PAIR_COLUMNS
from bayes_me.panel.visits import new_visits
from bayes_me.parameters import Block
from bayes_me.results.display import Page

if TYPE_CHECKING:
    from bayes_me.models.declarations import Declarations
    from bayes_me.models.mixed.stack import Stack
    from bayes_me.models.values import Values
    from bayes_me.results.derived import Derived


class GLMM(MixedModel):
    """A generalised linear mixed model whose covariates may be measured with error.

    ::

        link(E y_ij) = offset_ij + X_ij' beta_x + Z_ij' beta_z + u_ij

    X is the truth behind the readings, and u a normal random effect. The coefficients are
    conditional on u; ``fit.population_averaged()`` gives the marginal ones.

    Fit it with ``fit("nuts")``, or by maximum likelihood with ``fit("mcem")``, whose options are:

    ``tol=0.03``
        The Monte Carlo error to reach, in standard errors.
    ``max_iter=100``, ``max_draws=4096``
        Limits on the iterations, and on the draws for each subject.
    ``cores``
        How many threads to use. By default, one for each processor, up to eight.
    ``se="louis"``
        Or ``"paper"``, Hoque and Torabi's eq. (11), which is too small. For reproduction only.
    ``integration="auto"``
        Uses the closed form if there is one. ``"monte-carlo"`` does not, as a check.

    Parameters
    ----------
    formula
        ``"response ~ terms"``, where the response may be a function such as ``log(y)``.
        Error-prone covariates may enter through products and powers up to
        the third, which are built from the true values.
    data
        A pandas or polars DataFrame with one row for each subject and visit.
    subject, time
        Column names. Without ``time``, the order of a subject's rows stands for it.
    family
        ``"bernoulli"`` or ``"binomial"`` (logit link), ``"poisson"`` or ``"negative_binomial"``
        (log link), or ``"gaussian"``.
    errors
        A `Classical`, `Calibrated` or `Berkson` for each error-prone column of the formula.
    covariance
        `Cholesky`, `RandomIntercept`, or None for no random effect.
    offset
        A column or an expression on the link's scale, such as ``"np.log(years)"``.
    trials
        The column that gives a binomial response its number of trials.
    priors
        Distributions such as ``pm.Normal.dist(0, 1)``, in your units. Only NUTS uses them.
    fixed
        Parameters to hold at a value.

    Examples
    --------
    >>> proposed = GLMM(
    ...     "hypertension ~ BMI + age", data, subject="id", time="exam", family="bernoulli",
    ...     errors={"BMI": Classical(level="subject")}, covariance=Cholesky(),
    ... )
    >>> naive_2 = proposed.replace(covariance=RandomIntercept())
    >>> naive_1 = naive_2.naive()
    """

    family: str
    covariance: Cholesky | RandomIntercept | None
    _chain: ChainDesign | None

    @checks_arguments
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str,
        time: str | None = None,
        family: str = "gaussian",
        errors: Mapping[str, ContinuousError] | None = None,
        covariance: Cholesky | RandomIntercept | None = RandomIntercept(),  # noqa: B008
        offset: str | None = None,
        trials: str | None = None,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        _check_arguments(family, covariance, trials)
        errors = as_dict(errors, "errors")
        garp, *side = (
            formulas_of(covariance) if isinstance(covariance, Cholesky) else [column_terms([])]
        )
        sequence = [c for terms in (garp, *side) for c in terms.columns] if garp.parsed else None
        side += [column_terms([trials])] if trials else []
        arrays = prepare(formula, data, subject, time, errors, offset, side, [garp], sequence)
        outcome = read_outcome(arrays, family, trials)

        effect = covariance if arrays.has_repeats else _without_repeats(covariance, family)
        notes = [*arrays.notes, *([] if effect == covariance else [_dropped(covariance, effect)])]
        chain = ChainDesign.of(effect, arrays.panel) if isinstance(effect, Cholesky) else None
        has_residual = family == "gaussian" and getattr(effect, "residual", True)
        variances = {
            "var_subject": isinstance(effect, RandomIntercept),
            "var_residual": has_residual,
            "dispersion": family == "negative_binomial",
        }
        self.__dict__.update(
            formula=formula,
            subject=subject,
            time=time,
            family=family,
            covariance=covariance,
            offset=offset,
            trials=trials,
            _errors=errors,
            _data=arrays,
            _outcome=outcome,
            _chain=chain,
            _response_blocks=(
                Block("coefficient", arrays.design.names, KINDS[outcome.link], bare=True),
                *(chain.blocks if chain else ()),
                *(Block(name, kind="variance") for name, has in variances.items() if has),
            ),
        )
        self._finish(priors, fixed, notes)

    def _page(self) -> Page:
        return describe(self)

    def _doubts(self) -> Iterator[Warning]:
        yield from super()._doubts()
        if self._chain is None or self._chain.garp is None:
            return
        garp = self._chain.garp.terms
        yield from gap_warnings(self._data.panel, garp, "garp=")
        if self.time is not None:
            # A formula that reads the visit can give each gap its own GARP.
            spacing_matters = "lag" in garp.columns or self.time not in garp.columns
            yield from time_warnings(self._data.source[self.time], spacing_matters=spacing_matters)

    def _check_statements(self) -> None:
        super()._check_statements()
        require_admissible(self._stated_covariates)
        if self._fixed.get("var_residual") == 0 and self._chain is None:
            raise SpecificationError("fixed['var_residual'] must be above 0 without a Cholesky.")

    def _stack(self, declare: "Declarations") -> "Stack":
        from bayes_me.models.glmm.stack import glmm_stack

        blocks = {block.variable: block for block in self._response_blocks}
        return glmm_stack(self._data, self._outcome, self._chain, blocks, declare)

    def _response_at(self, values: "Values", data: MixedData, outcome: Outcome) -> "Stack":
        from bayes_me.models.glmm.stack import glmm_stack_at

        return glmm_stack_at(values, data, outcome, self._chain, self._data.panel)

    @property
    def _is_sequential(self) -> bool:
        return self._chain is not None

    @property
    def _covariance_columns(self) -> list[str]:
        if self._chain is None or not isinstance(self.covariance, Cholesky):
            return []
        garp, innovation = formulas_of(self.covariance)
        return [name for name in garp.columns if name not in PAIR_COLUMNS] + [*innovation.columns]

    def _population_averaged(self, names: Sequence[str]) -> "Derived":
        from bayes_me.models.glmm.derived import population_averaged
        from bayes_me.models.values import Values

        values = Values(names)
        stack = self._response_at(values, self._data, self._outcome)
        return population_averaged(stack, self._outcome, values)

    def _covariance_matrices(self, names: Sequence[str], visits: Any) -> "Derived":
        from bayes_me.models.glmm.derived import covariance_matrices
        from bayes_me.models.glmm.stack import chain_at
        from bayes_me.models.values import Values

        data, values, chain = self._data, Values(names), None
        frame, clock = new_visits(
            visits, self._covariance_columns, self.time, data.source, data.panel
        )
        if self._chain is not None:
            one = np.zeros(len(frame), dtype=int)
            chain = chain_at(values, self._chain, self._chain.at(frame, clock, one), one)
        return covariance_matrices(chain, frame.index, values)


def _check_arguments(family: str, covariance: Any, trials: Any) -> None:
    require_family(family)
    if not isinstance(covariance, Cholesky | RandomIntercept | None):
        raise SpecificationError(
            f"covariance= takes Cholesky(...), RandomIntercept() or None, not {covariance!r}."
        )
    if getattr(covariance, "residual", False) and family != "gaussian":
        raise SpecificationError("Cholesky(residual=True) is for family='gaussian'. Leave it out.")
    if not isinstance(trials, str | None):
        raise SpecificationError("trials= takes the name of a column.")


def _without_repeats(covariance: Any, family: str) -> Any:
    """With one response a subject, a random effect shows only as overdispersion."""
    if isinstance(covariance, Cholesky) and family in ("poisson", "binomial", "gaussian"):
        return Cholesky(garp="0", innovation=covariance.innovation)
    return covariance if family in ("poisson", "binomial") else None


def _dropped(asked: Any, kept: Any) -> Warning:
    dropped = "'var_subject'" if isinstance(asked, RandomIntercept) else "'garp'"
    dropped += " and 'innovation'" * (isinstance(asked, Cholesky) and kept is None)
    return SpecificationWarning(
        f"No subject has two responses, so the model is fitted without {dropped}. Pass "
        f"covariance={kept!r} to say so."
    )
