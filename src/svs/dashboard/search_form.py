"""From the search form to a command line, and through that to settings, so that the two cannot differ."""

import json
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from starlette.datastructures import ImmutableMultiDict

from svs.compat.stored_settings import read_stored_settings
from svs.dashboard.choices import (
    by_field,
    check_songs,
    chosen_source,
    source_choices,
    source_fields,
    usual_backend,
    usual_source,
)
from svs.dashboard.site import Site
from svs.errors import UserError
from svs.models.factory import families, presets, with_model_defaults
from svs.models.folder import DESCRIPTION
from svs.models.unet_block import BLOCKS
from svs.registry.reference import check_reference
from svs.runs.estimate import Estimate, estimate_run
from svs.runs.records import read_run, read_runs
from svs.settings import Settings
from svs.settings.layers import flatten
from svs.settings.schema import Backend
from svs.steps.configure import configure

RUNS_FOR_ESTIMATE = 50
UNET = "unet"  # the family that has block types
TOTAL = "search.total_minutes"
TRIALS = "search.trials"
FIXED = (TRIALS, "search.steps", "search.minutes")  # count only while TOTAL is empty
INIT = "train.init"
WORKERS = "search.workers"  # empty is one a GPU
SEARCH = (TOTAL, *FIXED, WORKERS)  # count only while INIT is empty
CLUSTER = ("distributed.nodes", "distributed.gpus")  # count only on Kubeflow
NUMBERS = (*SEARCH, "train.steps", "train.minutes", *CLUSTER)
SWITCHES: dict[str, tuple[Any, Any]] = {  # off, on
    "search.objectives": ("sdr", "sdr-and-time"),
    "gate.approval": (False, True),
}
BUDGETS = {"search": "search.steps", "train": "train.steps"}  # shows a whole section's error
BASES = ("profile", "like")  # what the fields change: a profile, or the settings of an earlier run
SOURCE = ("source", "path")
TEXTS = (*BASES, *SOURCE, "backend", "depths", "name", INIT, *NUMBERS, *SWITCHES)


@dataclass
class SearchForm:
    values: dict[str, str]
    families: list[str]
    blocks: list[str]
    errors: dict[str, str] = field(default_factory=dict)  # by field; "" is the form as a whole
    settings: Settings | None = None  # set once the form is valid
    command: str | None = None  # None too if it builds on an earlier run, which no flag can say
    estimate: Estimate | None = None

    @classmethod
    def suggested(cls, site: Site, profile: str, source: str | None = None) -> Self:
        """The form, prefilled from the settings."""
        base = site.settings(profile)
        return cls._showing(site, base, source or usual_source(site.workspace, base), profile)

    @classmethod
    def like_run(cls, site: Site, run_id: str) -> Self:
        """The form, prefilled from an earlier run."""
        run = read_run(site.workspace, run_id)
        base = read_stored_settings(run.settings)
        source = base.data.source
        if Path(run.folder) != Path.cwd() and Path(run.folder, source).exists():
            source = str(Path(run.folder, source))
        form = cls._showing(site, base, source, profile="")
        form.values |= {"like": run.id, "backend": run.backend}
        if not (base.searches or base.train.init):
            form.values |= {TOTAL: "", "depths": str(base.model.get("depth", ""))}
            form.families = [base.model["family"]]
            form.blocks = [name for name in BLOCKS.names() if name == base.model.get("block")]
        return form

    @classmethod
    def _showing(cls, site: Site, base: Settings, source: str, profile: str) -> Self:
        flat = dict(flatten(base.model_dump()))
        known = presets()
        searched = {known[name].model["family"] for name in base.search.presets if name in known}
        space = base.search.space.get("model") or {}
        blocks, depths = (
            _dimension_choices(space.get(key), base.model.get(key)) for key in ("block", "depth")
        )
        values = {path: "" if flat[path] is None else f"{flat[path]:.12g}" for path in NUMBERS}
        values |= {path: "on" * (flat[path] == on) for path, (_, on) in SWITCHES.items()}
        values |= source_fields(source, source_choices(site.workspace))
        values |= {"profile": profile, "like": "", "backend": usual_backend(), "name": base.name or ""}
        values[INIT] = base.train.init or ""
        values["depths"] = ", ".join(map(str, depths))
        ticked = [name for name in BLOCKS.names() if name in blocks]
        return cls(values, sorted(searched or {base.model["family"]}), ticked)

    @classmethod
    def filled(cls, fields: ImmutableMultiDict[str, Any]) -> Self:
        values = {name: str(fields.get(name, "")).strip() for name in TEXTS}
        values["backend"] = values["backend"] or "local"
        selected = [name for name in families() if name in fields.getlist("families")]
        return cls(values, selected, [block for block in BLOCKS.names() if block in fields.getlist("blocks")])

    def with_profile(self, site: Site, profile: str) -> Self:
        """Another profile's form, with whatever the user has changed in this one."""
        untouched = self.suggested(site, self.values["profile"])
        other = self.suggested(site, profile)
        changed = {name for name in TEXTS if self.values[name] != untouched.values[name]} - {*BASES}
        if changed & {*SOURCE}:
            changed |= {*SOURCE}
        return replace(
            other,
            values=other.values | {name: self.values[name] for name in changed},
            families=other.families if {*self.families} == {*untouched.families} else self.families,
            blocks=other.blocks if self.blocks == untouched.blocks else self.blocks,
        )

    def check(self, site: Site, quickly: bool = False) -> Self:
        """Fill in `errors`, or else `settings` and `command`. It is done `quickly` while the user types."""
        source = ""
        base = self._settings(site)
        try:
            source = chosen_source(site.workspace, self.values, self.values["backend"])
            if self.values["backend"] == "local":
                check_songs(site.workspace, base.data, source, quickly)
        except UserError as error:
            self.errors["source"] = str(error)
        start = self._start(site)
        numbers = self._numbers()
        wanted = ({} if start else self._models(base, searches=numbers.get(TRIALS) != 0)) | numbers
        wanted |= {"name": self.values["name"] or None, INIT: start}
        wanted |= {path: states[bool(self.values[path])] for path, states in SWITCHES.items()}
        present = dict(flatten(base.model_dump())) | dict(flatten(base.search.space, "search.space."))
        # The form asks for a search, so its time is given even if it is the same.
        if self.values[TOTAL] and not (base.searches or start):
            present.pop(TOTAL)
        assignments = [f"{k}={_yaml(value)}" for k, value in wanted.items() if present.get(k) != value]
        try:
            settings = self._settings(site, assignments, source or base.data.source)
        except UserError as error:
            field_errors = by_field(error, (*TEXTS, *BUDGETS))
            self.errors = {
                BUDGETS.get(name, name): words for name, words in field_errors.items()
            } | self.errors
        if not self.errors:
            self.settings = settings
            self.command = None if self.values["like"] else self._command(site, source, assignments)
            backend: Backend = "kfp" if self.values["backend"] == "kfp" else "local"
            self.estimate = estimate_run(settings, backend, read_runs(site.workspace, RUNS_FOR_ESTIMATE))
        return self

    def _settings(self, site: Site, assignments: Sequence[str] = (), source: str | None = None) -> Settings:
        if not self.values["like"]:
            return site.settings(self.values["profile"], assignments, source)
        base = read_stored_settings(read_run(site.workspace, self.values["like"]).settings)
        flags = {"data.source": source}
        return configure(assignments=assignments, flags=flags, searching=bool(source), base=base).settings

    def _start(self, site: Site) -> str | None:
        """The model to fine-tune. A mistyped one is caught here, without loading or downloading anything."""
        start = self.values[INIT]
        if start:
            try:
                check_reference(site.workspace, start, self.values["name"] or None)
                if self.values["backend"] != "local" and Path(start, DESCRIPTION).is_file():
                    raise UserError("A pod cannot read this folder. Register it, and give its version.")
            except UserError as error:
                self.errors[INIT] = str(error)
        return start or None

    def _models(self, base: Settings, searches: bool) -> dict[str, Any]:
        """With only the U-Net, the settings' model is kept. Families are compared by their small presets."""
        if not self.families:
            self.errors["families"] = "Tick at least one family."
        unet: dict[str, list[Any]] = {}
        if UNET in self.families:
            unet = {"block": self.blocks, "depth": self._depths()}
        if unet and not self.blocks:
            self.errors["blocks"] = "Tick at least one block type."
        if self.errors.keys() & {"families", "blocks", "depths"}:
            return {}
        if not searches:
            return self._only_model(base, unet)
        if self.families == [base.model["family"]]:
            return {"search.presets": {}} | {f"search.space.model.{key}": v for key, v in unet.items()}
        spaces = {_preset(name): {"model": unet} if name == UNET else {} for name in self.families}
        return {"search.presets": spaces}

    def _only_model(self, base: Settings, unet: dict[str, list[Any]]) -> dict[str, Any]:
        """Without trials, nothing can choose among several."""
        family = base.model["family"]
        if self.families != [family]:
            self.errors[TRIALS] = f"Give 1 or more. Without trials, only your settings' {family} can train."
        elif any(len(choices) > 1 for choices in unet.values()):
            self.errors[TRIALS] = (
                "Without trials, nothing chooses among the models that you ticked. "
                "Give 1 or more, or only one block type and one depth."
            )
        return {f"model.{key}": choices[0] for key, choices in unet.items()}

    def _depths(self) -> list[int]:
        words = re.findall(r"[^\s,;]+", self.values["depths"])
        try:
            if not words or not all(re.fullmatch(r"[1-9]\d?", word, re.ASCII) for word in words):
                raise UserError("Give whole numbers with commas between them, such as 3, 5, 7.")
            depths = sorted({*map(int, words)})
            for depth in depths:
                with_model_defaults({"family": UNET, "depth": depth})
        except UserError as error:
            self.errors["depths"] = by_field(error, ["model"]).popitem()[1]
            return []
        return depths

    def _numbers(self) -> dict[str, float | None]:
        numbers: dict[str, float | None] = {}
        for path in NUMBERS:
            is_hidden = (path in FIXED and self.values[TOTAL]) or (path in SEARCH and self.values[INIT])
            if is_hidden or (path in CLUSTER and self.values["backend"] == "local"):
                continue
            text = self.values[path]
            budget = path.endswith(("steps", "minutes"))
            if re.fullmatch(r"\d{1,12}|\d{0,12}\.\d{1,12}", text, re.ASCII):
                numbers[path] = float(text) if "." in text else int(text)
            elif path in CLUSTER and not text:
                continue  # as in the settings
            elif (budget or path == WORKERS) and not text:
                numbers[path] = None
            else:
                self.errors[path] = "Give a number above 0, in digits."
        return numbers

    def _command(self, site: Site, source: str, assignments: list[str]) -> str:
        backend = self.values["backend"]
        options = {"--data": source, "--params": site.params, "--profile": self.values["profile"]}
        pairs = [*((k, str(v)) for k, v in options.items() if v), *(("--set", a) for a in assignments)]
        start = "svs run" if backend == "local" else "svs pipeline submit"
        if os.environ.get("SVS_WORKSPACE"):
            start = f"SVS_WORKSPACE={shlex.quote(str(site.workspace.root))} {start}"
        return " \\\n  ".join([start, *map(shlex.join, pairs)])


def _preset(family: str) -> str:
    own = [name for name, preset in presets().items() if preset.model["family"] == family]
    return next((name for name in own if name == f"{family}-small"), own[0])


def _dimension_choices(dimension: Any, own: Any) -> list[Any]:
    """A dimension's choices. Without any, the model's own value is used."""
    if isinstance(dimension, dict) and {"low", "high"} <= dimension.keys():
        return [depth for depth in range(int(dimension["low"]), int(dimension["high"]) + 1) if depth % 2]
    return dimension if isinstance(dimension, list) else [] if own is None else [own]


def _yaml(value: Any) -> str:
    """JSON is YAML. Only a user's own text needs its quotes."""
    text = json.dumps(value, ensure_ascii=False)
    return text if isinstance(value, str) else text.replace('"', "")
