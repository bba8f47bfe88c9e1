"""Choose how an index is moved, and refuse what no strategy supports."""

from pymc_cc._model import Index, ModelGraph, choose_local_block, label_terms
from pymc_cc._moves import MAX_COMPONENTS
from pymc_cc._sampler.options import Options

_FEW_VALUES, _FEW_SETTINGS = 24, 16
_MAX_ALL_VALUES, _MAX_DEPENDENT = 1024, 1000


def _are_independent(graph: ModelGraph, index: Index, given: list[str]) -> bool:
    found = label_terms(graph, index, given) if given else choose_local_block(graph, index)
    return found is not None


def _priors_by_element(index: Index, options: Options) -> bool:
    """Tell whether the user's pseudo-priors are for one element's values, not for joint ones."""
    if options.source != "user":
        return False
    if isinstance(options.pseudo_priors, list | tuple):
        return len(options.pseudo_priors) != index.n_settings
    return not any(isinstance(key, tuple) for key in options.pseudo_priors)


def _check_limits(strategy: str, index: Index, options: Options) -> None:
    if strategy == "all" and index.n_settings > _MAX_ALL_VALUES:
        raise ValueError(
            f"'{index.label}' has more than {_MAX_ALL_VALUES} values, too many to weigh on every "
            "draw. Leave strategy at None, and pseudo_priors at None or 'prior'."
        )
    if strategy == "dependent" and index.size > _MAX_DEPENDENT:
        raise ValueError(
            f"'{index.label}' has {index.size} elements that depend on each other, and the limit "
            f"is {_MAX_DEPENDENT}. If they are independent given some shared variables, leave "
            "those variables out of vars."
        )
    by_component = strategy == "independent" and index.counts.max() <= MAX_COMPONENTS
    unsupported = options.source == "saved" or (options.source == "user" and not by_component)
    if strategy != "all" and unsupported:
        raise ValueError(
            f"pseudo_priors by index value are not supported for '{index.label}' with the "
            f"strategy {strategy!r}. Use pseudo_priors=None or 'prior'."
        )


def choose_strategy(graph: ModelGraph, index: Index, given: list[str], options: Options) -> str:
    """Return the strategy's name. ``given`` names the continuous variables in ``vars``."""
    subsets = "neighbourhood" if index.size == 1 else "dependent"
    few = index.n_settings <= (_FEW_VALUES if index.size == 1 else _FEW_SETTINGS)
    if options.strategy in ("neighbourhood", "dependent") or options.neighbourhood is not None:
        strategy = subsets
    elif options.strategy is not None:
        strategy = options.strategy
        if strategy == "independent" and not _are_independent(graph, index, given):
            raise ValueError(
                f"The elements of '{index.label}' and their variables {given} cannot be shown to "
                "be independent given the rest of the model. Leave strategy at None."
            )
    elif index.size == 1:
        strategy = "all" if few or options.source in ("user", "saved") else subsets
    elif options.source == "saved" or (few and not _priors_by_element(index, options)):
        strategy = "all"
    else:
        strategy = "independent" if _are_independent(graph, index, given) else subsets
    _check_limits(strategy, index, options)
    return strategy
