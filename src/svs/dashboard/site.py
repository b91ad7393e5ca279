"""What the pages share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from fastapi import Depends, Request

from svs.actions import Caller
from svs.dashboard.scheduler import Scheduler
from svs.registry import DEFAULT_NAME, SYNTHETIC_NAME
from svs.registry.listing import check_registered, model_names
from svs.registry.reference import resolve_name
from svs.settings import Settings
from svs.workspace import Workspace


@dataclass(frozen=True)
class Site:
    workspace: Workspace
    actor: str  # the user recorded in the history
    params: Path | None = None
    scheduler: Scheduler = field(default_factory=Scheduler)

    def caller(self, profile: str | None = None, assignments: Sequence[str] = ()) -> Caller:
        return Caller(self.workspace, self.params, profile, assignments, self.actor)

    def settings(
        self, profile: str | None = None, assignments: Sequence[str] = (), source: str | None = None
    ) -> Settings:
        """Read afresh each time, as a command would. With a `source`, they are checked for a whole run."""
        return self.caller(profile, assignments).settings(
            {"data.source": source}, searching=source is not None
        )

    def models(self, requested: str | None) -> tuple[str | None, list[str]]:
        """The registered model to show, and all of them. Models of real data come before synthetic ones."""
        names = model_names(self.workspace)
        if requested is None:
            ranked = sorted(names, key=lambda name: (name != DEFAULT_NAME, name == SYNTHETIC_NAME))
            return next(iter(ranked), None), names
        if requested not in names:
            check_registered(self.workspace, resolve_name(self.workspace, requested))
        return requested, names


async def _site(request: Request) -> Site:
    return request.app.state.site


SiteDep = Annotated[Site, Depends(_site)]
