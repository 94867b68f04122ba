"""Which parameters a figure shows."""

from collections.abc import Collection, Sequence

from bayes_me.exceptions import SpecificationError, listing, require_choice
from bayes_me.parameters import Block, Names, listed, names_of, of_response


def leading_names(blocks: Sequence[Block], varying: Collection[str]) -> list[str]:
    """The coefficients that are among ``varying``.

    Without any, the response model's other parameters take their place, and then all others.
    """
    coefficients = names_of(block for block in blocks if block.variable == "coefficient")
    for names in (coefficients, of_response(blocks), names_of(blocks)):
        if found := [name for name in names if name in varying]:
            return found
    return of_response(blocks)


def named_in(
    blocks: Sequence[Block],
    given: Names,
    among: Collection[str] | None = None,
    valid: Sequence[str] | None = None,
) -> list[str]:
    """The parameters that the user names, singly, by their block's variable or as ``"all"``.

    A set gives only those that are ``among``. ``valid`` has the names that can be shown, if those
    are not all the blocks'. A parameter comes before a set of the same name.
    """
    valid = names_of(blocks) if valid is None else valid
    sets: dict[str, list[str]] = {"all": list(valid)}
    for block in (block for block in blocks if block.names):
        sets.setdefault(block.variable, []).extend(name for name in block.names if name in valid)
    found = []
    for name in listed(given):
        require_choice("parameter", name, list(dict.fromkeys([*valid, *sets])))
        found += [name] if name in valid else [x for x in sets[name] if among is None or x in among]
    if not found:
        named = listing(listed(given)) or "an empty list"
        raise SpecificationError(f"There is no estimate to show in {named}.")
    return list(dict.fromkeys(found))
