"""From the models' evidences to their probabilities, and to the odds of sets of them.

With evidences Z and prior weights w, model k has the probability w[k] Z[k] / sum(w Z). A set of
models has the evidence sum(w Z) / sum(w) over its members (Kass and Raftery 1995). The errors of
log Z are independent, and are carried through by the delta method.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_cc._numerics import Array, log_sum_exp


def prior_probabilities(prior: Any, names: list[str]) -> Array:
    """Read the user's weights of the models."""
    if isinstance(prior, Mapping):
        prior = [prior[name] for name in names] if set(prior) == set(names) else []
    weights = np.ones(len(names)) if prior is None else np.array(prior, float)
    if weights.shape != (len(names),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"prior must give a positive weight to each of {names}.")
    return weights / weights.sum()


def ranked_table(rows: Mapping[str, tuple[float, float, float]], prior: Array) -> pd.DataFrame:
    """Rank by each model's log evidence, error and relative ESS. Those unmeasured come last."""
    evidence, error, share = np.array(list(rows.values())).T
    log_joint, measured = evidence + np.log(prior), ~np.isnan(evidence)
    probability, mcse = np.full((2, len(rows)), np.nan)
    probability[measured] = among = softmax(log_joint[measured])
    jacobian = among[:, None] * (np.eye(len(among)) - among)
    mcse[measured] = np.linalg.norm(jacobian * error[measured], axis=1)
    columns = {
        "log_evidence": evidence,
        "log_mcse": error,
        "prior": prior,
        "probability": probability,
        "mcse": mcse,
        "effective_share": share,
    }
    table = pd.DataFrame(columns, pd.Index(list(rows), name="model"))
    table = table.iloc[np.argsort(-log_joint, kind="stable")]
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table


def log_factor(table: pd.DataFrame, first: Array, second: Array) -> tuple[float, float]:
    """Return the log Bayes factor of one marked set of models against another, and its error."""
    logs, errors = [], []
    for rows in table[first], table[second]:
        log_joint = (rows["log_evidence"] + np.log(rows["prior"] / rows["prior"].sum())).to_numpy()
        logs.append(log_sum_exp(log_joint))
        errors.extend(softmax(log_joint) * rows["log_mcse"].to_numpy())
    return float(logs[0] - logs[1]), float(np.linalg.norm(errors))
