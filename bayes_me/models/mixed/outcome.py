"""The families, and the checked response of each."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_me._types import Array
from bayes_me.exceptions import DataError, SpecificationError, listing, require_choice
from bayes_me.models.mixed.data import MixedData
from bayes_me.panel.categories import encode, find_levels
from bayes_me.panel.design import least_squares
from bayes_me.panel.frame import counts, numbers, rows_where
from bayes_me.parameters import Kind

LINKS = {
    "bernoulli": "logit",
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
    "gaussian": "identity",
}
KINDS: dict[str, Kind] = {"logit": "log_odds_ratio", "log": "log_rate_ratio", "identity": "plain"}
MEAN_KINDS: dict[str, Kind] = {"logit": "probability", "log": "rate", "identity": "plain"}
#: No Poisson is drawn with a larger mean, which a wide prior can give.
LARGEST_MEAN = 1e15
#: The mean and SD of the default prior of a log innovation variance, relative to the residual
#: variance if the response is Gaussian. A binary response says little, and needs the tightest.
INNOVATION_PRIORS = dict.fromkeys(LINKS, (-1.0, 2.0)) | {"bernoulli": (0.0, 1.0)}
#: The SD of the default prior of a GARP. Binary data cannot rule out an explosive one themselves.
GARP_PRIORS = dict.fromkeys(LINKS, 1.0) | {"bernoulli": 0.5}
_FOR_TRIALS = "Give the number of successes and the number of trials, and no percentages."
#: What other software calls the families.
_OTHER_NAMES = {
    "normal linear identity continuous": "family='gaussian'",
    "binary logit logistic": "family='bernoulli'",
    "nb negbin negbinomial negativebinomial nbinom nbinom2": "family='negative_binomial'",
    "count counts": "family='poisson'",
    "lognormal": "family='gaussian', with log(y) left of ~",
    "cumulative ordinal ordered": "the model Ordinal",
}


@dataclass(frozen=True)
class Outcome:
    """The responses of the used rows. ``event`` is the label of a Bernoulli success."""

    family: str
    values: Array
    trials: Array
    event: Any = None

    @property
    def link(self) -> str:
        return LINKS[self.family]

    def on_link_scale(self) -> tuple[Array, Array]:
        """Each response as a value of the linear predictor, and the precision of that value."""
        if self.link == "logit":
            share = (self.values + 0.5) / (self.trials + 1)
            return logit(share), self.trials * share * (1 - share)
        if self.link == "log":
            return np.log(self.values + 0.5), self.values + 0.5
        return self.values, np.ones(len(self.values))

    def first_guess(self, design: Array, offset: Array) -> Array:
        """(rows,) ``design . coefficients`` after a few reweighted least-squares steps."""
        if self.link != "logit":
            return self.on_link_scale()[0] - offset
        guess = np.full(len(offset), self.level(offset))
        for _ in range(4):
            # The clip keeps a separated fit from running off.
            share = np.clip(expit(guess + offset), 0.01, 0.99)
            root = np.sqrt(self.trials * share * (1 - share) + 1e-12)
            residual = (self.values - self.trials * expit(guess + offset)) / root
            guess = design @ least_squares(design * root[:, None], root * guess + residual)
        return guess

    def level(self, offset: Array) -> float:
        """The intercept that matches the overall mean, roughly."""
        if self.link == "logit":
            return float(logit(self.values.sum() / self.trials.sum()) - offset.mean())
        if self.link == "log":
            return float(np.log(self.values.sum()) - np.logaddexp.reduce(offset))
        return float(np.mean(self.values - offset))


def require_family(family: str) -> None:
    if isinstance(family, str) and family not in LINKS:
        spelt = re.sub(r"[^a-z0-9]", "", family.lower())
        for names, ours in _OTHER_NAMES.items():
            if spelt in names.split():
                raise SpecificationError(f"Unknown family {family!r}. Here that is {ours}.")
    require_choice("family", family, list(LINKS))


def read_outcome(data: MixedData, family: str, trials: str | None = None) -> Outcome:
    if (family == "binomial") != (trials is not None):
        raise SpecificationError(
            "family='binomial' needs trials=, the name of a column, and no other family takes it. "
            "Put the number of successes left of ~. For 0 and 1 alone, use family='bernoulli'."
        )
    frame = data.panel.frame[data.used]
    column, totals, event = frame[data.response], np.ones(len(frame)), None
    if family == "bernoulli":
        if column.nunique() > 2:
            _refuse_proportions(column, "n")
            raise DataError(
                f"family='bernoulli' needs two categories, but {data.response!r} has "
                f"{listing(column.unique())}. Choose another family, or use Ordinal."
            )
        if hasattr(column, "cat"):
            column = column.cat.remove_unused_categories()
        levels = find_levels(column, order_matters="the higher one is the event")
        values, event = encode(column, levels, data.response).astype(float), levels[1]
    elif trials is None:
        values = numbers(column) if family == "gaussian" else counts(column)
    else:
        _refuse_proportions(column, trials)
        values, totals = (counts(x, _FOR_TRIALS) for x in (column, frame[trials]))
        if (bad := values > totals).any():
            raise DataError(
                f"{data.response!r} exceeds {trials!r} in {rows_where(frame, bad)}. Give the "
                "number of successes and the number of trials."
            )
    shares = values[totals > 0] / totals[totals > 0]
    if not len(shares) or np.ptp(shares) == 0:
        raise DataError(f"The response {data.response!r} is constant in the rows that are used.")
    return Outcome(family, values, totals, event)


def _refuse_proportions(column: pd.Series, trials: str) -> None:
    if column.dtype == float and column.between(0, 1).all() and (column % 1 > 0).any():
        share, total = (x if x.isidentifier() else f"`{x}`" for x in (str(column.name), trials))
        successes = f"np.round({share} * {total})"
        raise DataError(
            f"{column.name!r} holds proportions, and a binomial response is the number of "
            f"successes. Write {successes} left of ~, with family='binomial' and trials={trials!r}."
        )


def draw_responses(
    family: str, mean: Array, extra: Array, trials: Array, rng: np.random.Generator
) -> Array:
    """``mean`` is for one trial, and ``extra`` is the residual variance or the dispersion."""
    if family == "gaussian":
        return rng.normal(mean, np.sqrt(extra))
    if LINKS[family] == "logit":
        return rng.binomial(np.asarray(trials, dtype=int), mean)
    if family == "negative_binomial":
        size = 1 / np.maximum(extra, 1e-12) + 0 * mean
        mean = mean * rng.gamma(size, 1 / size)
    return rng.poisson(np.clip(mean, 0, LARGEST_MEAN))
