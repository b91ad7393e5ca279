"""The training loop: step, validate, checkpoint, until the budget is used up or early stopping."""

import copy
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import takewhile
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pydantic import TypeAdapter

from svs import progress
from svs.errors import UserError
from svs.evaluation import synthetic_note
from svs.evaluation.metrics.sdr import median_of
from svs.evaluation.validation import SongScores, real_time_factor, score_song
from svs.models.base import SeparationModel
from svs.processes import TERMINATED, on_sigterm
from svs.separation.device import pick_device
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.storage.locks import renewals_are_failing
from svs.storage.reconnect import DATABASE_AWAY
from svs.storage.shared_file import SharedFile
from svs.training.batches import Batch, batches
from svs.training.checkpoint import TrainingState, load_checkpoint, save_checkpoint, sole_writer
from svs.training.job import TrainingJob, training_code
from svs.training.learner import Learner
from svs.training.ranks import Ranks, check_batch_size
from svs.training.recipe import PLATEAU_VALIDATIONS, VALID_METRICS, Recipe

if TYPE_CHECKING:
    from svs.tracking.mlflow_runs import MlflowRun

log = logging.getLogger(__name__)

CURVE_POINTS = 100
SAVE_RETRY_SECONDS = 5.0

_SCORES = TypeAdapter(list[SongScores], config={"ser_json_inf_nan": "constants"})


class TrainingError(UserError):
    """Training with these settings diverged, or did not fit in memory."""


class DivergedError(TrainingError):
    """The loss or the model's output is no longer finite."""


class Trainer:
    """Trains `job.model` in place. With a `checkpoint` it resumes from there, and saves there.

    Every decision follows from `state`, which is the same on all `ranks`. A fine-tuning validates the
    starting weights first, so they are the best until others beat them, even if it then diverges.
    """

    def __init__(
        self,
        job: TrainingJob,
        checkpoint: SharedFile | None = None,
        run: "MlflowRun | None" = None,
        on_validation: Callable[[TrainingState], None] = lambda state: None,
        ranks: Ranks | None = None,
    ) -> None:
        self.job = job
        self.checkpoint = checkpoint
        self.run = run
        self.on_validation = on_validation
        self.settings = job.settings.train
        self.ranks = ranks or Ranks(pick_device(job.settings.device))
        self.recipe = Recipe.of(self.settings)
        self.micro_batches = _micro_batch_indices(
            self.settings.batch_size, self.settings.accumulate, self.ranks
        )
        self.state, groups = load_checkpoint(checkpoint, self.ranks) if checkpoint else (TrainingState(), {})
        fine_tune = job.settings.fine_tune if self.settings.init else None
        # A copy, because a training that stopped before this validation restores other weights.
        self._start = copy.deepcopy(job.model) if fine_tune and self.state.start_sdr is None else None
        self.learner = Learner(job.model, self.recipe, self.ranks, fine_tune)
        if not self.state.finished:
            self.state.code_identity = training_code(type(job.model))
        self.best = groups.get("best", {})
        self._losses: list[torch.Tensor] = []  # of the latest steps, still on the device
        self._got_sigterm = threading.Event()  # this rank has had SIGTERM
        self._stopping = False  # all ranks know that one has
        if groups:
            self.learner.restore(groups)
            if self.state.loss_scaler:
                self.learner.scaler.load_state_dict(self.state.loss_scaler)

    def fit(self) -> TrainingState:
        """Train to the end, and leave the model with the weights that validated best.

        SIGTERM to any rank ends them all, after a checkpoint of the step under way.
        """
        with self._running() as batch_iterator:
            self._validate_start()
            self._announce_resumption()
            try:
                self._loop(batch_iterator)
            except DivergedError as error:
                if self.state.start_sdr is None:
                    raise
                self.state.diverged = str(error)
                self.state.finished = True
                self._save()
        self.job.model.load_state_dict(self.best)
        self.job.model.eval()
        return self.state

    def fit_until(self, share: float, deadline: float = math.inf) -> bool:
        """Train to `share` of the budget without validating, and save. False if `deadline` came first."""
        with self._running() as batch_iterator:
            self._loop(batch_iterator, lambda: self._completion() >= share or time.monotonic() >= deadline)
        return self._completion() >= share

    def valid_sdr(self, is_final: bool) -> float:
        """The validation SDR of the result, or before the end an estimate of it. It decides nothing."""
        with self.learner.merged_result() as model:
            scores = self._score(
                model if is_final else self.learner.with_fresh_statistics(model, self.job.sampler)
            )
        if scores is None:
            sys.exit(TERMINATED)
        self.state.real_time_factor = real_time_factor(scores)
        return self._summarise(scores, "sdr")

    @contextmanager
    def _running(self) -> Iterator[Iterator[Batch]]:
        """Yields the batches, with the right to save, and explains a lack of memory."""
        batch_iterator = batches(self.job.sampler, self.micro_batches, self.state.step, self.ranks.device)
        try:
            with ExitStack() as stack, closing(batch_iterator):
                if self.checkpoint:
                    stack.enter_context(on_sigterm(self._got_sigterm.set))
                    if self.ranks.is_main:
                        stack.enter_context(sole_writer(self.checkpoint))
                yield batch_iterator
        except (MemoryError, RuntimeError) as error:
            if not _is_out_of_memory(error):
                raise
            remedy = (
                "Set fine_tune.gradient_checkpointing or fine_tune.lora_rank, or raise fine_tune.accumulate."
                if self.settings.init
                else "Raise train.accumulate, lower train.batch_size, or use a smaller model."
            )
            raise TrainingError(
                f"Training ran out of memory at step {self.state.step + 1}. " + remedy
            ) from error

    def _announce_resumption(self) -> None:
        state = self.state
        if self.ranks.is_main and state.step and not state.finished:
            how = "continues the winning trial" if state.step == state.trial_steps else "resumes"
            log.info("This training %s from step %d.", how, state.step)

    def _loop(self, batch_iterator: Iterator[Batch], should_pause: Callable[[], bool] | None = None) -> None:
        """Step until the training ends. One that is to pause is scored by its caller, and never validates."""
        state = self.state
        started = time.monotonic() - state.seconds
        saved_at = state.seconds
        just_saved = False
        validates = should_pause is None
        is_over = should_pause or (lambda: state.finished)
        over = is_over()
        while not over:
            if not (validates and self._validation_is_due()):
                self._step(next(batch_iterator), started)
            if just_saved:  # the ranks' common clock moves with a step, so only now does it include the save
                saved_at = state.seconds
            if validates and self._validation_is_due() and not self._stopping:
                self._validate()
            over = is_over()
            is_due = state.seconds - saved_at >= self.settings.checkpoint_seconds
            just_saved = over or self._stopping or is_due
            if just_saved:
                self._save()
            if validates and self.ranks.is_main:
                self._report()
            if self._stopping:
                self.ranks.sum(0)  # barrier: an early exit could kill the main rank as it writes
                sys.exit(TERMINATED)
        if self._got_sigterm.is_set() and self.ranks.size == 1:  # during the last song or checkpoint
            sys.exit(TERMINATED)

    def _report(self) -> None:
        state = self.state
        note = synthetic_note(self.job.corpus.manifest.synthetic)
        best = "" if state.best_sdr is None else f", validation SDR {state.best_sdr:.2f} dB{note}"
        progress.report(self._completion(), f"step {state.step}, loss {state.loss_curve[-1][1]:.4g}{best}")

    def _budget_used(self) -> float:
        """The fraction of the budget that is used."""
        if self.settings.steps:
            return self.state.step / self.settings.steps
        return min(self.state.seconds / (60 * (self.settings.minutes or math.inf)), 1.0)

    def _completion(self) -> float:
        """As `_budget_used`, but 1 once the cap in minutes is reached."""
        return 1.0 if self.state.seconds >= 60 * (self.settings.minutes or math.inf) else self._budget_used()

    def _validation_is_due(self) -> bool:
        return self._completion() >= (self.state.validations + 1) / self.settings.validations

    def _step(self, batch: Batch, started: float) -> None:
        state = self.state
        ranks = self.ranks
        # Dropout then depends on the step and the rank alone, like the samples.
        seeds = np.random.SeedSequence([self.job.settings.seed, state.step])
        torch.manual_seed(int(seeds.generate_state(ranks.size)[ranks.rank]))
        rate = self.recipe.learning_rate(self._budget_used(), state.plateaus)
        self._losses.append(self.learner.step(batch, rate, state.step))
        clock = time.monotonic() - started if ranks.is_main else 0.0
        state.seconds, signals = ranks.sum(clock, self._got_sigterm.is_set())
        state.step = state.step + 1
        state.world_size = ranks.size
        self._stopping = signals > 0
        if self._completion() * CURVE_POINTS >= len(state.loss_curve):
            self._read_losses()
            mean = fmean(state.recent_losses)
            state.recent_losses = []
            state.loss_curve.append([state.step, mean])
            self._log(state.step, loss=mean, learning_rate=self.learner.optimizer.param_groups[0]["lr"])

    def _read_losses(self) -> None:
        """Synchronise with the device: periodically, and always before weights are validated or saved."""
        if not self._losses:
            return
        own = torch.stack(self._losses) / self.ranks.size
        self._losses = []
        for step, loss in enumerate(self.ranks.sum(*own.tolist()), self.state.step - len(own) + 1):
            if not math.isfinite(loss):
                raise self._diverged(f"the loss is {loss}", step)
            self.state.recent_losses.append(loss)

    def _save(self) -> None:
        self._read_losses()
        if not (self.checkpoint and self.ranks.is_main):
            return
        self.state.loss_scaler = self.learner.scaler.state_dict()
        while not self._try_to_save(self.checkpoint):
            if not self.state.finished:
                log.warning("The database does not answer, so step %d is not saved.", self.state.step)
                return
            log.warning("The training has ended, and waits for the database to save its result.")
            if self._got_sigterm.wait(SAVE_RETRY_SECONDS):
                sys.exit(TERMINATED)
        if self._stopping:
            log.info("Stopped at step %d, with a checkpoint.", self.state.step)

    def _try_to_save(self, checkpoint: SharedFile) -> bool:
        """False if there is no database to confirm that this process may still write."""
        if renewals_are_failing():
            return False
        try:
            save_checkpoint(checkpoint, self.state, self.learner.tensors() | {"best": self.best})
        except DATABASE_AWAY:
            return False
        return True

    def _score(self, model: SeparationModel[Any]) -> list[SongScores] | None:
        """Each rank scores its share of the songs. None if SIGTERM cut that short."""
        job = self.job
        ranks = self.ranks
        # These weights are used once, which would not pay for compiling them.
        backend = "eager" if job.settings.separate.backend == "eager" else "torch"
        settings = job.settings.separate.model_copy(update={"backend": backend})
        separator = Separator(model, settings, str(ranks.device))
        songs = takewhile(lambda _: not self._got_sigterm.is_set(), job.valid_songs[ranks.rank :: ranks.size])
        try:
            own = _SCORES.dump_json([score_song(separator, job.corpus, song) for song in songs])
        except NonFiniteOutputError:
            own = b""  # every rank must learn of it
        payloads = ranks.gather(own)
        if not all(payloads):
            raise self._diverged("the model's output is not finite", self.state.step)
        scores = [score for payload in payloads for score in _SCORES.validate_json(payload)]
        return scores if len(scores) == len(job.valid_songs) else None

    def _validate_start(self) -> None:
        start, self._start, state = self._start, None, self.state
        try:
            if start is None or (scores := self._score(start)) is None:
                return
        except DivergedError as error:
            raise UserError("train.init: this model's output is not finite. Start from another.") from error
        state.start_sdr = self._summarise(scores, "sdr")
        self._record(start, scores, step=0)

    def _record(self, model: SeparationModel[Any], scores: list[SongScores], step: int) -> bool:
        """Log a validation, and keep the model's weights if they are the best so far. True if they are."""
        state = self.state
        metric = self.settings.valid_metric
        sdr = self._summarise(scores, "sdr")
        value = self._summarise(scores, metric)
        state.valid_curve = sorted([*state.valid_curve, [step, sdr]])
        state.real_time_factor = real_time_factor(scores)
        self._log(step, **{"valid_sdr": sdr, f"valid_{metric}": value})
        score = VALID_METRICS[metric] * value
        # A fine-tuning promises a result that is no worse than its start.
        is_last = self.settings.keep == "last" and self._completion() >= 1 and not self.settings.init
        is_best = is_last or state.best_score is None or score > state.best_score
        if is_best:
            state.best_score = score
            state.best_sdr = sdr
            state.best_step = step
            self.best = {name: tensor.to("cpu", copy=True) for name, tensor in model.state_dict().items()}
        return is_best

    def _validate(self) -> None:
        self._read_losses()
        state = self.state
        settings = self.settings
        spent = self._completion()
        self.ranks.broadcast_tensors(self.learner.result.buffers())  # they drift apart between syncs
        with self.learner.merged_result() as model:
            scores = self._score(model)
            if scores is None:  # it is still due when the training resumes
                self._stopping = True
                return
            is_best = self._record(model, scores, state.step)
        state.validations = max(state.validations + 1, math.floor(spent * settings.validations))
        if is_best:
            state.stale_validations = 0
        else:
            state.stale_validations += 1
            state.plateaus += state.stale_validations % PLATEAU_VALIDATIONS == 0
        state.finished = spent >= 1 or state.stale_validations == settings.patience
        self.on_validation(state)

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

    def _log(self, step: int, **metrics: float) -> None:
        if not self.run:
            return
        from mlflow.exceptions import MlflowException  # only the main rank imports MLflow

        try:
            self.run.log_metrics(metrics, step)
        except MlflowException:  # its database may be the one that is away; the checkpoint has the curves too
            log.warning("MLflow did not take the metrics of step %d. The training goes on.", step)

    def _diverged(self, symptom: str, step: int) -> DivergedError:
        section = "fine_tune" if self.settings.init else "train"
        return DivergedError(
            f"Training diverged at step {step}: {symptom}. Lower {section}.learning_rate (it is "
            f"{self.settings.learning_rate:g}), set {section}.clip_norm, or set train.precision to fp32."
        )


def _micro_batch_indices(batch_size: int, accumulate: int, ranks: Ranks) -> list[np.ndarray]:
    """This rank's indices in the global batch, in as many micro-batches as every other rank's."""
    check_batch_size(batch_size, ranks.size)
    own = np.array_split(np.arange(batch_size), ranks.size)[ranks.rank]
    return np.array_split(own, min(accumulate, batch_size // ranks.size))


def _is_out_of_memory(error: Exception) -> bool:
    """PyTorch has an exception only for CUDA; on the CPU and MPS, the message is matched."""
    phrases = ("can't allocate memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(w in str(error) for w in phrases)
