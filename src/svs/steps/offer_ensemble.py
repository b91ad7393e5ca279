"""The promote step of a run with `ensemble.offer`: the champion and the challenger together, or it alone.

The ensemble goes to the gate first, and only if it beats both on the songs that fit it. If the gate refuses
it, the challenger goes too. Each is a challenge of its own, so the gate's error budget covers both.
"""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from svs import progress
from svs.data.stems import primary_stem, separated_stems
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.evaluation import StemScores, synthetic_note
from svs.evaluation.ensemble_members import MIN_GAIN_DB, select
from svs.models.combined import Ensemble, Model, gives
from svs.models.ensembles.build import average
from svs.models.folder import model_digest, save_model
from svs.registry import CHAMPION
from svs.registry.gate.decision import Decision
from svs.registry.gate.decisions import history, locked_decision_log
from svs.registry.gate.promotion import rollback_check
from svs.registry.gate.rules import time_budget
from svs.registry.listing import Version
from svs.registry.versions import aliased_version, get_version, open_version_model
from svs.results import OfferedEnsemble
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.settings.schema import MAX_OFFERED_MEMBERS
from svs.steps.evaluate import evaluate
from svs.steps.fit_ensemble import Fitting
from svs.steps.promote import promote
from svs.steps.register import register
from svs.workspace import Workspace


def promote_with_ensemble(
    workspace: Workspace, settings: Settings, name: str, version: int, data_version: str, *, actor: str
) -> tuple[Decision, OfferedEnsemble]:
    """The decision on the challenger `version`, and what became of the ensemble."""
    run = _Run(workspace, with_overrides(settings, {"name": name}), name, version, data_version, actor)
    with progress.part(0, 0.8):
        offered = run.offer()
    if offered.outcome not in ("promoted", "unchanged", "waiting"):
        with progress.part(0.8, 1):
            return run.through_gate(version), offered
    remark = f"It is a member of version {offered.version}, an ensemble that passed the gate in its place."
    with locked_decision_log(workspace, name) as decision_log:
        return decision_log.decide("promote", "refused", version, actor, remarks=[remark]), offered


@dataclass(frozen=True)
class _Run:
    workspace: Workspace
    settings: Settings
    name: str
    challenger: int
    data_version: str
    actor: str

    def offer(self) -> OfferedEnsemble:
        champion = aliased_version(self.workspace, self.name, CHAMPION)
        if champion in (None, self.challenger):
            return _not_offered("There is no other champion to combine it with.")
        assert champion
        if rollback_check(history(self.workspace, self.name, figures=False), self.challenger):
            return _not_offered(f"Version {self.challenger} was rolled back.")
        reigning = get_version(self.workspace, self.name, champion)
        if self._was_offered(reigning):  # a rerun must not spend the new champion's budget
            summary = f"The ensemble, version {champion}, is already the champion."
            scores = reigning.scores.stems if reigning.scores else {}
            return OfferedEnsemble(version=champion, outcome="unchanged", summary=summary, scores=scores)
        try:
            with progress.part(0, 0.3):
                ensemble = self._fitted(champion)
            with progress.part(0.3, 0.6):
                version, scores = self._register(ensemble)
        except UserError as error:  # the challenger still gets its turn
            return _not_offered(str(error))
        with progress.part(0.6, 1):
            decision = self.through_gate(version)
        words = decision.summary
        evidence = f"It is an ensemble of {len(ensemble.members)} models. {words.evidence}"
        summary = "\n".join([words.headline, *words.advice, evidence])
        return OfferedEnsemble(version=version, outcome=decision.outcome, summary=summary, scores=scores)

    def through_gate(self, version: int) -> Decision:
        where = (self.workspace, self.settings, self.name)
        return promote(*where, version, self.data_version, actor=self.actor, unattended=True)

    def _was_offered(self, champion: Version) -> bool:
        digest = get_version(self.workspace, self.name, self.challenger).lineage.digest
        lineage = champion.lineage
        is_member = lineage.architecture.get("family") == Ensemble.family and digest in lineage.members
        return is_member and lineage.data_version == self.data_version

    def _fitted(self, champion_version: int) -> Ensemble:
        settings = self.settings
        champion = open_version_model(self.workspace, self.name, champion_version)
        challenger = open_version_model(self.workspace, self.name, self.challenger)
        stem = primary_stem(separated_stems(champion.signature.stems))
        corpus = open_version(self.workspace, self.data_version)
        fitting = Fitting(self.workspace, settings, corpus, _everyone(champion, challenger, stem), stem)
        budget = time_budget(settings.gate, fitting.device)
        ensemble = select(fitting.measured, challenger, stem, settings.ensemble.max_members, budget)
        if ensemble is None:
            limits = f"the {budget:g} s of gate.time_budget and " if budget else ""
            raise UserError(f"None with every stem is within {limits}ensemble.max_members.")
        for label, alone in {"the champion": champion, "the new model": challenger}.items():
            gain = (fitting.sdr(ensemble) or 0) - (fitting.sdr(alone) or 0)
            if gain < MIN_GAIN_DB:
                raise UserError(
                    f"It would gain {gain:.2f} dB{synthetic_note(corpus.manifest.synthetic)} over {label} "
                    f"on the validation songs, and it takes {MIN_GAIN_DB} dB to be worth its time."
                )
        return fitting.recorded(ensemble)

    def _register(self, ensemble: Ensemble) -> tuple[int, StemScores]:
        """Its version, and its scores on the songs that scored the challenger."""
        with TemporaryDirectory(prefix="svs-") as scratch:
            folder = Path(scratch, "model")
            scores = Path(scratch, "scores")
            save_model(ensemble, folder)
            evaluation = evaluate(self.workspace, self.settings, self.data_version, scores, model=str(folder))
            return register(self.workspace, self.settings, folder, scores).version, evaluation.scores


def _everyone(champion: Model, challenger: Model, stem: str) -> Ensemble:
    """The challenger joins an ensemble's members, so ensembles never nest from run to run."""
    members = champion.members if isinstance(champion, Ensemble) else [champion]
    if len(members) > MAX_OFFERED_MEMBERS:
        raise UserError(
            f"A run chooses among {MAX_OFFERED_MEMBERS} members at most, and the champion has more."
        )
    if model_digest(challenger) in map(model_digest, members):
        raise UserError("The new model is already a member of the champion.")
    if not gives(challenger, stem):
        raise UserError(f"The new model does not give {stem}.")
    everyone = average([*members, challenger])
    lost = [each for each in separated_stems(champion.signature.stems) if not gives(everyone, each)]
    if lost:
        raise UserError(f"It would lack the champion's {', '.join(lost)}.")
    return everyone


def _not_offered(cause: str) -> OfferedEnsemble:
    return OfferedEnsemble(summary=f"No ensemble was offered. {cause}")
