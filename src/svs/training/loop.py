"""The training loop: step, validate, checkpoint, until the budget is used up or early stopping."""

import copy
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from itertools import takewhile
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pydantic import TypeAdapter

from svs import progress
from svs.errors import UserError
from svs.evaluation import synthetic_note
from svs.evaluation.metrics.sdr import mean_of, median_of
from svs.evaluation.validation import SongScores, real_time_factor, score_song
from svs.models.base import SeparationModel
from svs.processes import TERMINATED, on_sigterm
from svs.separation.device import pick_device
from svs.separation.separator import NonFiniteOutputError, Separator
from svs.storage.shared_file import SharedFile
from svs.training.batches import Batch, batches
from svs.training.checkpoint import Tensors, TrainingState, open_checkpoint, sole_writer
from svs.training.checkpoint_writer import CheckpointWriter
from svs.training.errors import DivergedError, OutOfMemoryError, is_out_of_memory
from svs.training.execution import plan_execution
from svs.training.job import TrainingJob, training_code
from svs.training.learner import Learner
from svs.training.ranks import Ranks
from svs.training.recipe import PLATEAU_VALIDATIONS, VALID_METRICS, Recipe
from svs.training.throughput import Throughput

if TYPE_CHECKING:
    from svs.tracking.mlflow_runs import MlflowRun

log = logging.getLogger(__name__)

CURVE_POINTS = 100
SAVE_RETRY_SECONDS = 5.0

_SCORES = TypeAdapter(list[SongScores], config={"ser_json_inf_nan": "constants"})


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
        share: float = 1.0,
    ) -> None:
        """`share` is how much of the budget `fit_until` is to reach."""
        self.job = job
        self.checkpoint = checkpoint
        self.run = run
        self.on_validation = on_validation
        self.share = share
        self.settings = job.settings.train
        self.fine_tuning = job.settings.fine_tuning
        self.ranks = ranks or Ranks(pick_device(job.settings.device))
        self.recipe = Recipe.of(self.settings)
        self.state = TrainingState()
        self.best: Tensors = {}  # only the main rank keeps them
        execution = plan_execution(job.settings, job.model, self.ranks, share)
        with open_checkpoint(checkpoint, self.ranks) if checkpoint else nullcontext() as stored:
            if stored:
                self.state = stored.state
                self.best = stored.on_main_rank("best")
            # A copy, because a training that stopped before this validation restores other weights.
            needs_start = self.fine_tuning and self.state.start_sdr is None
            self._start = copy.deepcopy(job.model) if needs_start else None
            self.learner = Learner(job.model, self.recipe, self.ranks, execution, self.fine_tuning)
            if stored:
                self.learner.restore(stored)
        if not self.state.finished:
            self.state.code_identity = training_code(job.model, self.settings)
        batch_seconds = self.settings.batch_size * job.sampler.length / job.sampler.rate
        self._throughput = Throughput(batch_seconds, self.ranks.device)
        self._writer = CheckpointWriter(checkpoint) if checkpoint and self.ranks.is_main else None
        self._losses: list[torch.Tensor] = []  # of the latest steps, still on the device
        self._got_sigterm = threading.Event()  # this rank has had SIGTERM
        self._stopping = False  # all ranks know that one has

    def fit(self) -> TrainingState:
        """Train to the end, and leave the main rank's model with the weights that validated best.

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
                self._save(is_last=True)
        if self.ranks.is_main:
            self.job.model.load_state_dict(self.best)
        self.job.model.eval()
        return self.state

    def fit_until(self, deadline: float = math.inf) -> bool:
        """Train to `share` of the budget without validating, and save. False if `deadline` came first."""
        with self._running() as batch_iterator:
            self._loop(
                batch_iterator, lambda: self._completion() >= self.share or time.monotonic() >= deadline
            )
        return self._completion() >= self.share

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
        indices = self.ranks.share_of(self.settings.batch_size)
        batch_iterator = batches(self.job.sampler, indices, self.state.step, self.ranks.device)
        try:
            with ExitStack() as stack, closing(batch_iterator):
                if self.checkpoint:
                    stack.enter_context(on_sigterm(self._got_sigterm.set))
                if self._writer:
                    stack.enter_context(sole_writer(self._writer.file))
                    stack.callback(self._writer.wait)
                yield batch_iterator
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            raise self._out_of_memory() from error

    def _out_of_memory(self) -> OutOfMemoryError:
        smaller = self.learner.execution.stepped_down()
        if smaller:  # in a validation, or among several ranks
            section = self._recipe_section()
            remedy = (
                f"Raise {section}.accumulate, set {section}.gradient_checkpointing, "
                "or lower separate.batch_size."
            )
        elif self.fine_tuning:
            remedy = "Set fine_tune.lora_rank, or use a device with more memory."
        else:
            remedy = "Use a smaller model, shorter chunks or a device with more memory: see `svs plan`."
        message = f"Training ran out of memory at step {self.state.step + 1}. {remedy}"
        return OutOfMemoryError(message, smaller.split if smaller else None)

    def _recipe_section(self) -> str:
        return "fine_tune" if self.fine_tuning else "train"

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
                with self._throughput.waiting_for_batch():
                    batch = next(batch_iterator)
                self._step(batch, started)
            if just_saved:  # the ranks' common clock moves with a step, so only now does it include the save
                saved_at = state.seconds
            if validates and self._validation_is_due() and not self._stopping:
                self._validate()
            over = is_over()
            is_due = state.seconds - saved_at >= self.settings.checkpoint_seconds
            just_saved = over or self._stopping or is_due
            if just_saved:
                self._save(is_last=over or self._stopping)
            elif self._writer:
                self._writer.check()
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
        finish = self._throughput.finish_time(self._completion())
        ends = f", ends {finish}" if finish else ""
        loss = state.loss_curve[-1][1]
        progress.report(self._completion(), f"step {state.step}, loss {loss:.4g}{best}{ends}")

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
        state.step += 1
        state.world_size = ranks.size
        self._stopping = signals > 0
        if self._completion() * CURVE_POINTS >= len(state.loss_curve):
            self._read_losses()
            mean = fmean(state.recent_losses)
            state.recent_losses = []
            state.loss_curve.append([state.step, mean])
            self._log(state.step, loss=mean, learning_rate=rate, **self._throughput.metrics())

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

    def _save(self, is_last: bool) -> None:
        """The last checkpoint of this process is waited for. Any other is written as the training goes on."""
        self._read_losses()
        if not self._writer:
            return
        state = self.state
        state.loss_scaler = self.learner.scaler.state_dict()
        if not is_last:
            self._writer.save_and_go_on(state, self.learner.tensors(), self.best)
            return
        while not self._writer.save(state, self.learner.tensors() | {"best": self.best}):
            if not state.finished:
                self._writer.warn_unsaved(state)
                return
            log.warning("The training has ended, and waits for the %s to save its result.", self._writer.away)
            if self._got_sigterm.wait(SAVE_RETRY_SECONDS):
                sys.exit(TERMINATED)
        if self._stopping:
            log.info("Stopped at step %d, with a checkpoint.", state.step)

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
        start = self._start
        self._start = None
        if start is None:
            return
        try:
            scores = self._score(start)
        except DivergedError as error:
            raise UserError("train.init: this model's output is not finite. Start from another.") from error
        if scores is None:
            return
        self.state.start_sdr = self._summarise(scores, "sdr")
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
        is_last = self.settings.keep == "last" and self._completion() >= 1 and not self.fine_tuning
        is_best = is_last or state.best_score is None or score > state.best_score
        if is_best:
            state.best_score = score
            state.best_sdr = sdr
            state.best_step = step
        if is_best and self.ranks.is_main:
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
        """The mean over the model's stems of the SDR over the songs, or of the mean error."""
        stems = self.job.model.signature.stems
        by_median = metric == "sdr" and self.job.sdr_over_songs == "median"
        over_songs = median_of if by_median else mean_of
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
        section = self._recipe_section()
        return DivergedError(
            f"Training diverged at step {step}: {symptom}. Lower {section}.learning_rate (it is "
            f"{self.settings.learning_rate:g}), set {section}.clip_norm, or set train.precision to fp32."
        )
