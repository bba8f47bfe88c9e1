"""Give the categories of a response the same codes in all the models, by their labels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_cc._model import Rival, observed_data, same_values
from pymc_cc._numerics import Array


def recoded(values: Array, codes: Array, is_by_column: bool) -> Array:
    """Replace each code by its new one; or move each category's column to its new place."""
    return values[..., np.argsort(codes)] if is_by_column else codes[values.astype(int)]


def observed_in_codes(rival: Rival, codes: Array | None = None) -> Array:
    """Return all that a model observes, as one vector."""
    arrays = list(observed_data(rival.model).values())
    if codes is not None:
        arrays = [recoded(x, codes, x.ndim == 2) for x in arrays]
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


def _codings(categories: Sequence[tuple[str, ...]]) -> list[dict[str, int]]:
    """List the ways to code some labels: as each model does, and as the numbers that they are."""
    found = [{x: code for code, x in enumerate(own)} for own in dict.fromkeys(categories)]
    if all(label.lstrip("-").isdecimal() for label in categories[0]):
        found.append({label: int(label) for label in categories[0]})
    return found


def common_codes(rivals: Mapping[str, Rival]) -> dict[str, Array]:
    """Return new codes, in the order of the old, for the models that need them.

    Models with the same labels get the codes of the first of them. If a model has no labels, or
    other labels, the codes are those that agree with its values.
    """
    by_labels: dict[frozenset[str], dict[str, tuple[str, ...]]] = defaultdict(dict)
    wanted = None
    for name, rival in rivals.items():
        if rival.rows is not None and rival.rows.categories:
            by_labels[frozenset(rival.rows.categories)][name] = rival.rows.categories
        elif wanted is None and rival.model.observed_RVs:
            wanted = rival
    if not by_labels:
        return {}
    values = None if wanted is None else observed_in_codes(wanted)
    found = {}
    # Labels that are coded in only one way go first, as the others may adapt to them.
    for models in sorted(by_labels.values(), key=lambda x: len(set(x.values()))):
        first, labels = next(iter(models.items()))
        codings = _codings(list(models.values()))
        tried = [
            observed_in_codes(rivals[first], np.array([x[y] for y in labels])) for x in codings
        ]
        values = tried[0] if values is None else values
        agreement = [
            (same_values(x, values), same_values(np.sort(x), np.sort(values))) for x in tried
        ]
        coding = codings[agreement.index(max(agreement))]
        for name, own in models.items():
            codes = [coding[label] for label in own]
            if codes != list(range(len(own))):
                found[name] = np.array(codes)
    return found
