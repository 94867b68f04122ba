"""Which of the user's ``priors=`` applies to each parameter.

A key names a parameter, the root of a variance (``sd_subject``), or a whole block of either
(``coefficient``). A parameter's own entry, in ``priors=`` or in ``fixed=``, goes before that of
its block.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from bayes_me.exceptions import SpecificationError, require_choice
from bayes_me.model.names import open_names, stated_blocks
from bayes_me.model.prepared import Prepared
from bayes_me.parameters import deviation_name
from bayes_me.parts.parameters.declarations import StatedPrior


class Key(NamedTuple):
    """What a key of ``priors=`` stands for: some parameters, or else their roots."""

    names: tuple[str, ...]
    is_of_root: bool = False
    is_block: bool = False


def prior_keys(data: Prepared) -> dict[str, Key]:
    """Every key that ``priors=`` may have. Where two meanings share one, a parameter's wins."""
    keys: dict[str, Key] = {}
    for key, meaning in sorted(_meanings(data), key=lambda x: (x[1].is_block, x[1].is_of_root)):
        keys.setdefault(key, meaning)
    return keys


def _meanings(data: Prepared) -> Iterator[tuple[str, Key]]:
    takes_prior = set(open_names(data))
    for block in stated_blocks(data):
        found = [(name, Key((name,))) for name in block.names]
        members = tuple(name for name in block.names if name in takes_prior)
        if block.labels is not None and members:
            found.append((block.variable, Key(members, is_block=True)))
        yield from found
        for key, meaning in found if block.kind == "variance" else ():
            if (root := deviation_name(key)) is not None:
                yield root, meaning._replace(is_of_root=True)


def priors_by_parameter(data: Prepared) -> dict[str, StatedPrior]:
    """The user's prior of each parameter that has one."""
    priors, fixed = data.specification.priors, data.specification.fixed
    if not priors:
        return {}
    keys, found = prior_keys(data), dict[str, StatedPrior]()
    for key in priors:
        require_choice("parameter", key, list(keys))
    for key in sorted(priors, key=lambda key: keys[key].is_block):
        for name in keys[key].names:
            other = found.get(name)
            if other is not None and keys[other.key].is_block == keys[key].is_block:
                raise SpecificationError(
                    f"priors= has both {other.key!r} and {key!r}, which each give {name!r} its "
                    "prior. Keep one."
                )
            if name in fixed and not keys[key].is_block:
                as_key = f", as {key!r}," * (key != name)
                raise SpecificationError(
                    f"{name!r} is in both priors={as_key} and fixed=. Keep one."
                )
            if other is None and name not in fixed:
                found[name] = StatedPrior(key, priors[key], keys[key].is_of_root)
    return found


def still_stated(
    data: Prepared, inherited: Mapping[str, Mapping[str, Any]]
) -> dict[str, dict[str, Any]]:
    """The entries of another model's ``priors=`` or ``fixed=`` that apply to this one.

    ``inherited`` has either or both. This model's own entries in the other argument go first.
    """
    keys, specification = prior_keys(data), data.specification
    own = [
        key for x in ("priors", "fixed") if x not in inherited for key in getattr(specification, x)
    ]
    taken = {name for key in own if not keys[key].is_block for name in keys[key].names}
    still = set(open_names(data)) - taken
    return {
        argument: {
            key: value
            for key, value in stated.items()
            if key in keys and (keys[key].is_block or keys[key].names[0] in still)
        }
        for argument, stated in inherited.items()
    }
