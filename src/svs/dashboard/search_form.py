"""From the search form to a command line, and through that to settings, so that the two cannot differ."""

import json
import os
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from starlette.datastructures import ImmutableMultiDict

from svs.dashboard.choices import (
    by_field,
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
from svs.runs.records import read_runs
from svs.settings import Settings
from svs.settings.layers import flatten
from svs.settings.schema import Backend

RUNS_FOR_ESTIMATE = 50
UNET = "unet"  # the family that has block types
TOTAL = "search.total_minutes"
FIXED = ("search.trials", "search.steps", "search.minutes")  # count only while TOTAL is empty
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
TEXTS = ("source", "path", "profile", "backend", "depths", "name", INIT, *NUMBERS, *SWITCHES)


@dataclass
class SearchForm:
    values: dict[str, str]
    families: list[str]
    blocks: list[str]
    errors: dict[str, str] = field(default_factory=dict)  # by field; "" is the form as a whole
    settings: Settings | None = None  # set once the form is valid
    command: str | None = None
    estimate: Estimate | None = None

    @classmethod
    def suggested(cls, site: Site, profile: str, source: str | None = None) -> Self:
        """The form, prefilled from the settings."""
        base = site.settings(profile)
        flat = dict(flatten(base.model_dump()))
        known = presets()
        searched = {known[name].model["family"] for name in base.search.presets if name in known}
        space = base.search.space.get("model") or {}
        blocks, depths = (
            _dimension_choices(space.get(key), base.model.get(key)) for key in ("block", "depth")
        )
        values = {path: "" if flat[path] is None else f"{flat[path]:.12g}" for path in NUMBERS}
        values |= {path: "on" * (flat[path] == on) for path, (_, on) in SWITCHES.items()}
        values |= source_fields(source or usual_source(site.workspace, base), source_choices(site.workspace))
        values |= {"profile": profile, "backend": usual_backend(), "name": base.name or ""}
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

    def check(self, site: Site) -> Self:
        """Fill in `errors`, or else `settings` and `command`."""
        profile = self.values["profile"]
        source = ""
        base = site.settings(profile)
        try:
            source = chosen_source(site.workspace, self.values, self.values["backend"])
        except UserError as error:
            self.errors["source"] = str(error)
        start = self._start(site)
        wanted = ({} if start else self._space(base)) | self._numbers()
        wanted |= {"name": self.values["name"] or None, INIT: start}
        wanted |= {path: states[bool(self.values[path])] for path, states in SWITCHES.items()}
        present = dict(flatten(base.model_dump())) | dict(flatten(base.search.space, "search.space."))
        # The form asks for a search, so its time is given even if it is the same.
        if not (base.searches or start):
            present.pop(TOTAL)
        assignments = [f"{k}={_yaml(value)}" for k, value in wanted.items() if present.get(k) != value]
        try:
            settings = site.settings(profile, assignments, source or base.data.source)
        except UserError as error:
            field_errors = by_field(error, (*TEXTS, *BUDGETS))
            self.errors = {
                BUDGETS.get(name, name): words for name, words in field_errors.items()
            } | self.errors
        if not self.errors:
            self.settings, self.command = settings, self._command(site, source, assignments)
            backend: Backend = "kfp" if self.values["backend"] == "kfp" else "local"
            self.estimate = estimate_run(settings, backend, read_runs(site.workspace, RUNS_FOR_ESTIMATE))
        return self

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

    def _space(self, base: Settings) -> dict[str, Any]:
        """With only the U-Net, the settings' model is kept. Families are compared by their small presets."""
        if not self.families:
            self.errors["families"] = "Tick at least one family."
        unet = {"block": self.blocks, "depth": self._depths()} if UNET in self.families else {}
        if unet and not self.blocks:
            self.errors["blocks"] = "Tick at least one block type."
        if self.errors.keys() & {"families", "blocks", "depths"}:
            return {}
        if self.families == [base.model["family"]]:
            return {"search.presets": {}} | {f"search.space.model.{key}": v for key, v in unet.items()}
        spaces = {_preset(name): {"model": unet} if name == UNET else {} for name in self.families}
        return {"search.presets": spaces}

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
