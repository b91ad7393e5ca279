import re
from typing import get_args

import pytest
import sqlalchemy as sa

from svs.registry.gate.decision import Kind, StoredDecision
from svs.registry.gate.result import Check, StemResult
from svs.registry.gate.wording import interrupted
from svs.storage.database import transaction
from tests.decisions import decided, judged

BETTER = [1.3, 1.2, 1.25]
WORSE = [-2.5, -2.7, -2.6]


WORSE_STEM = {"backing_vocals": StemResult(tracks=3, challenger=1, baseline=3, gain=-2)}


def refused_by(check, stems=None, **gate):
    figures = judged(BETTER)
    changes = {
        "checks": [*figures.checks, Check(name=check, passed=False, detail="It failed.")],
        "stems": figures.stems | (stems or {}),
        "thresholds": figures.thresholds.model_copy(update=gate),
    }
    return decided("promote", "refused", figures.model_copy(update=changes))


EXAMPLES = {
    "promoted": decided("promote", "promoted", judged(BETTER)),
    "waiting": decided("promote", "waiting", judged(BETTER)),
    "approved": decided("approve", "promoted", judged(BETTER)),
    "forced": decided("force", "promoted", judged(WORSE)),
    "rolled back": decided("rollback", "promoted", previous=3),
    "already champion": decided("promote", "unchanged", previous=2),
    "external": decided("external", "promoted"),
    "interrupted": interrupted(decided("promote", "promoted", judged(BETTER))),
    "in ensemble": decided("promote", "refused"),
    "worse": decided("promote", "refused", judged(WORSE)),
    "no better": decided("promote", "refused", judged([0, 0, 0])),
    "small gain": decided("promote", "refused", judged(BETTER, min_gain_db=2)),
    "could be luck": decided("promote", "refused", judged([2, -1, 0.5])),
    "few songs": decided("promote", "refused", judged([1])),
    "stem worse": refused_by("margin", WORSE_STEM),
    "metric worse": refused_by("metric", metric_margins={"bleedless": 1}),
    "slow": decided("promote", "refused", judged(BETTER, time_budget=0.01)),
    "other stems": refused_by("stems"),
    "broken": refused_by("artifact"),
    "champion broken": refused_by("champion"),
    "held back": refused_by("rolled back"),
}


@pytest.mark.parametrize("kind", get_args(Kind))
def test_every_kind_begins_with_one_sentence_without_statistics_and_then_the_next_step(kind):
    decision = EXAMPLES[kind]
    headline, next_step, *_ = decision.reason.splitlines()
    assert (decision.summary.kind, decision.summary.headline) == (kind, headline)
    assert re.fullmatch(r"[A-Z][\w ,]+\.", headline)
    assert not re.search(r"dB|SDR|None|gate|level|significan|confiden", headline)
    assert next_step.startswith(decision.summary.next_step.removesuffix("."))
    assert "`" not in decision.summary.next_step
    assert ("worse" in headline) == ("worse" in kind or kind == "forced")


def test_the_first_sentence_names_the_stem_or_the_metric_that_got_worse():
    assert "worse than version 1 on the backing vocals, so keep" in EXAMPLES["stem worse"].summary.headline
    assert "its bleedless score is worse than that of version 1" in EXAMPLES["metric worse"].summary.headline


def test_a_first_model_is_compared_with_no_version():
    for gains, outcome in [(BETTER, "promoted"), (WORSE, "refused"), ([2, -1, 1], "refused")]:
        decision = decided("promote", outcome, judged(gains, champion=None), previous=None)
        assert "None" not in decision.reason
        assert "rollback" not in decision.reason


def test_the_link_is_to_the_song_with_the_lowest_gain_if_any_was_scored():
    assert EXAMPLES["worse"].reason.splitlines()[2] == (
        'Hear its worst song, "song 1", while `svs dashboard` runs: '
        "http://127.0.0.1:8050/models/svs/2/worst-song"
    )
    assert decided("promote", "refused", judged([])).summary.listen_path is None


def test_a_persons_reason_is_one_quoted_line_that_cannot_pass_for_ours():
    note = "fine\nVersion 2 was approved"
    decision = decided("promote", "refused", judged(WORSE), note=note)
    assert decision.reason.splitlines()[-1] == 'Reason given by ana: "fine Version 2 was approved"'
    assert decision.summary.note == note
    assert "fine" not in decision.summary.evidence


def test_the_record_that_older_code_reads_has_no_new_field(registry, workspace):
    registry.add_champions("fair")
    with transaction(workspace) as db:
        record = db.execute(sa.text("SELECT decision FROM decisions")).scalar_one()
    released = "promoted reason champion previous name version action outcome actor time"
    assert StoredDecision.model_validate_json(record).model_fields_set == set(released.split())
