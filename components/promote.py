from kfp.dsl import Artifact, Input, Output

from components import component


@component
def promote(
    settings: str, data_version: str, registered: Input[Artifact], decision: Output[Artifact]
) -> None:
    """Make the version the champion if it passes the gate. A refusal is a result, not a failure."""
    import json
    from pathlib import Path

    from svs.runs.step_context import step_context

    with step_context("promote", settings, data_version) as step:
        from svs.steps.promote import promote

        entry = json.loads(Path(registered.path).read_bytes())
        arguments = (step.workspace, step.settings, entry["name"], entry["version"], data_version)
        if step.settings.ensemble.offer:
            from svs.steps.offer_ensemble import promote_with_ensemble

            verdict, offered = promote_with_ensemble(*arguments, actor=step.actor)
            step.set_result(verdict, ensemble=offered.model_dump())
            decision.metadata.update(ensemble=offered.summary)
        else:
            verdict = promote(*arguments, actor=step.actor, unattended=True)
            step.set_result(verdict)
        Path(decision.path).write_text(verdict.model_dump_json(indent=2), encoding="utf-8")
        decision.metadata.update(promoted=verdict.promoted, reason=verdict.reason)
