"""Force poor strata on every sum over counts, which must change no answer."""

import numpy as np

from pymc_cc._model import FAR, LIKELY, Marginal, Strata


def use_coarse_strata(monkeypatch, n_single):
    """After some single values they double in width, and only one pick covers all beyond 64."""

    def coarse(target, forest, *args, **kwargs):
        index = target.index
        offsets = np.unique(np.r_[np.arange(n_single + 1), 2 ** np.arange(7)])
        edges = np.vstack([index.lower + offsets[:, None], index.upper + 1])
        zone = np.where(edges[:-1] < 32, LIKELY, FAR)
        return Marginal(target, forest, Strata(index, edges, zone)), True

    monkeypatch.setattr("pymc_cc._moves.summed_out.kind.marginal_for", coarse)
    monkeypatch.setattr("pymc_cc._evidence.discrete.marginal_for", coarse)
    monkeypatch.setattr("pymc_cc._evidence.fitted.restratified", lambda *args: None)
