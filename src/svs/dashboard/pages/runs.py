"""Runs, and the live page of one run."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from svs.dashboard import charts, links
from svs.dashboard.rendering import page, paged, redirect
from svs.dashboard.run_words import changed_settings, model_name
from svs.dashboard.site import SiteDep
from svs.dashboard.studies import FOR_IMPORTANCE, curve, training_run, trial_curves, view_study
from svs.launch.runs import cancel_run, get_run, list_runs, resume_run, run_log
from svs.registry.gate.decisions import Decision, history
from svs.runs.outcome import decision_of
from svs.workspace import Workspace

MAX_RUNS = 250
LOG_BYTES = 20_000

router = APIRouter(prefix="/runs")


@router.get("")
def all_runs(request: Request, site: SiteDep) -> Response:
    return page(request, "runs.html", runs=paged(request, list_runs(site.workspace, MAX_RUNS)))


@router.get("/{run_id}")
def one_run(request: Request, site: SiteDep, run_id: str, order: str = "best") -> Response:
    workspace = site.workspace
    run = get_run(workspace, run_id)
    study = view_study(workspace, run)
    training = training_run(workspace, run)
    trials = study.ranked if study else []
    newest = sorted(trials, key=lambda trial: -trial.number)
    latest_trial = study.tracked[max(study.tracked)] if study and study.tracked else None
    decision = decision_of(run) if run.result("promote") else None
    titles = {"loss": "loss", "valid_sdr": charts.VALID_SDR} if training else {}
    return page(
        request,
        "run.html",
        run=run,
        name=model_name(run),
        decision=decision,
        since_then=decision and _latest_change(workspace, decision),
        changed=changed_settings(run.settings),
        synthetic=run.result("prepare").get("synthetic", False),
        study=study,
        trials=paged(request, newest if order == "newest" else trials, size=15),
        order=order,
        for_importance=FOR_IMPORTANCE,
        trial_curves=study and trial_curves(workspace, study),
        training={m: charts.curves(t, {t: curve(workspace, str(training), m)}) for m, t in titles.items()},
        log=run_log(workspace, run.id, LOG_BYTES),
        in_mlflow=lambda tracked: links.mlflow(workspace, "runs", tracked),
        links={
            "Kubeflow Pipelines": links.kfp(run.url),
            "MLflow": links.mlflow(workspace, "runs", training or latest_trial),
            "Optuna": links.optuna_dashboard(study.id if study else None),
        },
    )


@router.get("/{run_id}/log")
def whole_log(site: SiteDep, run_id: str) -> Response:
    return PlainTextResponse(run_log(site.workspace, run_id))


@router.post("/{run_id}/cancel")
def cancel(site: SiteDep, run_id: str) -> Response:
    return redirect("runs", cancel_run(site.workspace, run_id).id)


@router.post("/{run_id}/resume")
def resume(site: SiteDep, run_id: str) -> Response:
    resume_run(site.workspace, run_id)
    return redirect("runs", run_id)


def _latest_change(workspace: Workspace, decision: Decision) -> Decision | None:
    """The newest later decision that makes a run's verdict out of date."""
    for later in reversed(history(workspace, decision.name, figures=False)):
        matters = later.champion != later.previous or later.concerns(decision.version or 0)
        if matters and later.time > decision.time:
            return later
    return None
