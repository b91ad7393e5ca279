"""A trainer that computes nothing. Its checkpoints and records are real, and its scores are scripted."""

import math

import torch

from svs.evaluation.validation import SongScores
from svs.training.learner import Learner
from svs.training.loop import Trainer

BEST_RATE = 0.02


def _score(trainer, model):
    """More steps, a rate nearer to the best and a larger network score higher. A larger one is slower."""
    size = math.log10(model.count_parameters())
    learnt = min(trainer.settings.learning_rate / BEST_RATE, 1) * math.log2(1 + trainer.state.step)
    sdr, error = (dict.fromkeys(model.signature.stems, value) for value in (learnt + size, 0.1))
    return [SongScores(song, sdr, error, error, seconds=size / 100) for song in trainer.job.valid_songs]


def script_training(monkeypatch):
    monkeypatch.setattr(Learner, "step", lambda *_: torch.tensor(1.0))
    monkeypatch.setattr(Learner, "with_fresh_statistics", lambda learner, model, sampler: model)
    monkeypatch.setattr(Trainer, "_score", _score)
    monkeypatch.setattr(Trainer, "_log", lambda *_, **__: None)  # a short training logs every step
