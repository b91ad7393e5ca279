"""The training loop: step, validate, checkpoint, until the budget or the patience is spent."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import numpy as np
import torch

from svs import progress
from svs.errors import UserError
from svs.evaluation.labels import synthetic_note
from svs.evaluation.sdr import median_of
from svs.evaluation.validation import SongScores, real_time_factor, score_song
from svs.separation.device import pick_device
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.tracking.runs import Run
from svs.training.checkpoint import State, Tensors, load_checkpoint, save_checkpoint
from svs.training.job import Job
from svs.training.learner import Learner
from svs.training.recipe import PLATEAU_VALIDATIONS, VALID_METRICS, Recipe

CURVE_POINTS = 100


class TrainingError(UserError):
    """Training with these settings diverged, or did not fit in memory."""


class Trainer:
    """Trains `job.model` in place. With a `checkpoint` path it resumes from there, and saves there."""

    def __init__(
        self,
        job: Job,
        checkpoint: Path | None = None,
        run: Run | None = None,
        on_validation: Callable[[State], None] = lambda state: None,
    ) -> None:
        self.job, self.checkpoint, self.run, self.on_validation = job, checkpoint, run, on_validation
        self.settings = job.settings.train
        self.recipe = Recipe.of(self.settings)
        self.learner = Learner(job.model, self.recipe, pick_device(job.settings.device))
        self.state, self.best = State(), Tensors()
        if checkpoint and checkpoint.exists():
            self.state, groups = load_checkpoint(checkpoint)
            self.best = groups.get("best", {})
            self.learner.restore(groups)
            if self.state.loss_scaler:
                self.learner.scaler.load_state_dict(self.state.loss_scaler)

    def fit(self) -> State:
        """Train to the end, and leave the model with the weights that validated best."""
        try:
            self._loop()
        except NonFiniteOutputError as error:
            raise self._diverged("the model's output is not finite") from error
        except (MemoryError, RuntimeError) as error:
            if not _is_out_of_memory(error):
                raise
            raise TrainingError(
                f"Training ran out of memory at step {self.state.step + 1}. "
                "Raise train.accumulate, lower train.batch_size, or use a smaller model."
            ) from error
        self.job.model.load_state_dict(self.best)
        self.job.model.eval()
        return self.state

    def _loop(self) -> None:
        state, settings = self.state, self.settings
        started, saved_at = time.monotonic() - state.seconds, state.seconds
        note = synthetic_note(self.job.corpus.manifest.synthetic)
        while not state.finished:
            loss = self._step()
            state.seconds = time.monotonic() - started
            capped = settings.minutes is not None and state.seconds >= settings.minutes * 60
            spent = 1.0 if capped else self._spent()
            self._record(loss, spent)
            if spent >= (state.validations + 1) / settings.validations:
                state.validations = max(state.validations + 1, math.floor(spent * settings.validations))
                self._validate()
                state.finished = spent >= 1 or state.stale_validations == settings.patience
                self.on_validation(state)
            if self.checkpoint and (
                state.finished or state.seconds - saved_at >= settings.checkpoint_seconds
            ):
                state.loss_scaler, saved_at = self.learner.scaler.state_dict(), state.seconds
                save_checkpoint(self.checkpoint, state, self.learner.tensors() | {"best": self.best})
            best = "" if state.best_sdr is None else f", validation SDR {state.best_sdr:.2f} dB{note}"
            progress.report(spent, f"step {state.step}, loss {state.loss_curve[-1][1]:.4g}{best}")

    def _spent(self) -> float:
        """The share of the budget that is gone."""
        if self.settings.steps:
            return self.state.step / self.settings.steps
        return min(self.state.seconds / (60 * (self.settings.minutes or math.inf)), 1.0)

    def _step(self) -> float:
        state, settings = self.state, self.settings
        # Dropout then depends on the step alone, like the samples.
        torch.manual_seed(
            int(np.random.SeedSequence([self.job.settings.seed, state.step]).generate_state(1)[0])
        )
        indices = np.array_split(np.arange(settings.batch_size), settings.accumulate)
        parts = [self.job.sampler.batch(state.step, part) for part in indices]
        loss = self.learner.step(parts, self.recipe.learning_rate(self._spent(), state.plateaus), state.step)
        if not math.isfinite(loss):
            raise self._diverged(f"the loss is {loss}")
        state.step += 1
        return loss

    def _record(self, loss: float, spent: float) -> None:
        state = self.state
        state.recent_losses.append(loss)
        if spent * CURVE_POINTS >= len(state.loss_curve):
            mean, state.recent_losses = fmean(state.recent_losses), []
            state.loss_curve.append([state.step, mean])
            self._log(loss=mean, learning_rate=self.learner.optimizer.param_groups[0]["lr"])

    def _validate(self) -> None:
        job, state, metric = self.job, self.state, self.settings.valid_metric
        separator = Separator(self.learner.result, job.settings.separate, job.settings.device)
        scores = [score_song(separator, job.corpus, song) for song in job.valid_songs]
        sdr, value = self._summarise(scores, "sdr"), self._summarise(scores, metric)
        state.valid_curve.append([state.step, sdr])
        state.real_time_factor = real_time_factor(scores)
        self._log(**{"valid_sdr": sdr, f"valid_{metric}": value})

        score = VALID_METRICS[metric] * value
        if state.best_score is None or score > state.best_score:
            state.best_score, state.best_sdr, state.best_step, state.stale_validations = (
                score,
                sdr,
                state.step,
                0,
            )
            self.best = {name: tensor.clone() for name, tensor in self.learner.result.state_dict().items()}
        else:
            state.stale_validations += 1
            state.plateaus += state.stale_validations % PLATEAU_VALIDATIONS == 0

    def _summarise(self, scores: list[SongScores], metric: str) -> float:
        """The mean over the model's stems of the median SDR, or the mean error, over the songs."""
        stems = self.job.model.signature.stems
        over_songs = median_of if metric == "sdr" else fmean
        values = [over_songs([getattr(score, metric)[stem] for score in scores]) for stem in stems]
        if all(value is None for value in values):
            raise UserError(
                f"No validation song has any {' or '.join(stems)}. Put some that do in a valid folder."
            )
        return fmean(value for value in values if value is not None)

    def _log(self, **metrics: float) -> None:
        if self.run:
            self.run.log_metrics(metrics, self.state.step)

    def _diverged(self, symptom: str) -> TrainingError:
        return TrainingError(
            f"Training diverged at step {self.state.step + 1}: {symptom}. Lower train.learning_rate (it is "
            f"{self.settings.learning_rate:g}), set train.clip_norm, or set train.precision to fp32."
        )


def _is_out_of_memory(error: Exception) -> bool:
    """PyTorch has an exception for CUDA's memory alone; the CPU's and MPS's are known by their words."""
    words = ("can't allocate memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(w in str(error) for w in words)
