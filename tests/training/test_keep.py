import pytest

from svs.training.job import TrainingJob
from svs.training.loop import Trainer
from tests.tiny import tiny


@pytest.mark.parametrize(("keep", "step", "sdr"), [("best", 6, -6), ("last", 12, -12)])
def test_the_weights_that_are_kept_when_validation_gets_worse(
    workspace, corpus, monkeypatch, keep, step, sdr
):
    monkeypatch.setattr(Trainer, "_summarise", lambda self, *_: -float(self.state.step))
    state = Trainer(TrainingJob.of(workspace, tiny(f"train.keep={keep}").job, corpus)).fit()
    assert (state.best_step, state.best_sdr) == (step, sdr)
