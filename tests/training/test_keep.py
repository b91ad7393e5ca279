import copy

import pytest
import torch

from svs.training.job import TrainingJob
from svs.training.loop import Trainer
from tests.tiny import tiny


@pytest.mark.parametrize(("keep", "kept", "dropped"), [("best", 6, 12), ("last", 12, 6)])
def test_the_weights_that_are_kept_when_validation_gets_worse(
    workspace, corpus, monkeypatch, keep, kept, dropped
):
    validated, score = {}, Trainer._score

    def remember(trainer, model):
        validated[trainer.state.step] = copy.deepcopy(model.state_dict())
        return score(trainer, model)

    monkeypatch.setattr(Trainer, "_score", remember)
    monkeypatch.setattr(Trainer, "_summarise", lambda self, *_: -float(self.state.step))
    job = TrainingJob.of(workspace, tiny(f"train.keep={keep}").job, corpus)
    state = Trainer(job).fit()

    assert (state.best_step, state.best_sdr) == (kept, -kept)
    weights = job.model.state_dict()
    torch.testing.assert_close(weights, validated[kept], rtol=0, atol=0)
    assert not any(
        torch.equal(weights[name], validated[dropped][name]) for name in weights if "weight" in name
    )
