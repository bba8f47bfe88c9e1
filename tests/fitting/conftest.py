import pytest


@pytest.fixture
def weighed_afresh(monkeypatch):
    """Forget the state's weight on every draw, as when another step has moved the state."""
    from pymc_cc._moves.kernel import State
    from pymc_cc._moves.small_index.move import AllValuesMove

    monkeypatch.setattr(State, "weight_under", lambda self, x, rng: x.weigh(self.m, self.z, rng))
    monkeypatch.delattr(AllValuesMove, "advance_many")
    monkeypatch.setattr("pymc_cc._sampler.monitor._CHECKPOINTS", (10**9,))
    monkeypatch.setattr("pymc_cc._sampler.monitor._SHORTEST_CHECKED", 10**9)
