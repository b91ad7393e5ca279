"""The type and default of every setting. `params.yaml` says what each is for.

The defaults are the `quick` profile. Names (of a model, a loss) are checked by the folder that owns them.
"""

import hashlib
import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from svs.settings.strict import LenientModel, normalize_name

MAX_LOSS_WEIGHT = 1e9


def check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise ValueError(f"{name!r} cannot be a name: use up to 100 letters, digits, '_', '-' and '.'")
    return name


def _distinct(stems: list[str]) -> list[str]:
    if len(set(stems)) < len(stems):
        raise ValueError(f"{stems} names a stem twice: list each once")
    return stems


def _regular_expression(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"{pattern!r} is neither `folder` nor a regular expression ({error})") from None
    return pattern


def _checked_loss(given: Any) -> Any:
    """By hand, because a union's errors would all be those of its first member."""
    if isinstance(given, str):
        return normalize_name(given)
    if not isinstance(given, dict) or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"should be a name, or names with weights such as {{waveform-l1: 1, si-sdr: 0.1}}, not {given!r}"
        )
    for name, weight in given.items():
        if type(weight) not in (int, float) or not 0 <= weight <= MAX_LOSS_WEIGHT:
            raise ValueError(f"the weight of {name} should be from 0 to {MAX_LOSS_WEIGHT:g}, not {weight!r}")
    weights = {normalize_name(name): weight for name, weight in given.items()}
    if not any(weights.values()):
        raise ValueError("there is nothing to minimise: give at least one loss a weight above 0")
    return weights


def loss_weights(loss: str | dict[str, float]) -> dict[str, float]:
    return {loss: 1.0} if isinstance(loss, str) else loss


def _as_list(given: Any) -> Any:
    return [] if given is None else [given] if isinstance(given, str) else given


# These are left out of a dump while they are empty, so that they change no key of earlier work.
_NONE_IS_EMPTY = BeforeValidator(lambda given: {} if given is None else given)
_UNLESS_EMPTY = Field(exclude_if=lambda value: not value)
SettingsByName = Annotated[dict[str, Any], _NONE_IS_EMPTY, _UNLESS_EMPTY]
Modules = Annotated[list[str], BeforeValidator(_as_list), _UNLESS_EMPTY]

LossChoice = Annotated[str | dict[str, float], BeforeValidator(_checked_loss)]
Name = Annotated[str, AfterValidator(check_name)]
Choice = Annotated[str, BeforeValidator(normalize_name)]  # one of the names that another folder owns
Probability = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
SampleRate = Annotated[int, Field(ge=8000, le=192_000)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
ModelReference = Annotated[
    str | None, BeforeValidator(lambda given: str(given) if type(given) is int else given)
]
Precision = Literal["auto", "fp32", "bf16", "fp16"]
Backend = Literal["local", "kfp"]


class SyntheticSettings(LenientModel):
    seed: Seed = 0
    train_songs: PositiveInt = 48
    test_songs: PositiveInt = 6
    seconds: Annotated[float, Field(ge=2, le=600)] = 8.0
    sample_rate: SampleRate = 16_000


class AuditSettings(LenientModel):
    model: ModelReference = None
    leave_out: bool = False


class DataSettings(LenientModel):
    source: Annotated[str, Field(min_length=1)] = "synthetic"
    without_stems: Annotated[str, Field(min_length=1)] | None = None
    sample_rate: SampleRate | None = None
    channels: Annotated[int, Field(ge=1, le=2)] | None = None
    licence: str | None = None
    layout: Literal["auto", "song-folders", "stem-folders", "left-right"] = "auto"
    stem_names: dict[Name, list[str] | str] = {}
    group_by: Annotated[str, Field(min_length=1), AfterValidator(_regular_expression)] | None = None
    gate_groups: NonNegativeInt | None = None
    correct_by_audio: bool = True
    audit: AuditSettings = AuditSettings()
    synthetic: SyntheticSettings = SyntheticSettings()


class AugmentSettings(LenientModel):
    remix: Probability = 1.0
    gain_db: Annotated[float, Field(ge=0, le=40)] = 4.0
    mix_audio: Probability = 0.0
    channel_swap: Probability = 0.0
    mono: Probability = 0.0
    polarity: Probability = 0.0
    pitch: Probability = 0.0
    pitch_semitones: Annotated[float, Field(ge=0, le=12)] = 2.0
    tempo: Probability = 0.0
    tempo_change: Annotated[float, Field(ge=0, le=0.5)] = 0.12
    speed: Probability = 0.8
    speed_semitones: Annotated[float, Field(ge=0, le=12)] = 5.0
    effects: Annotated[dict[Choice, Probability], _NONE_IS_EMPTY, _UNLESS_EMPTY] = {}
    effect_settings: SettingsByName = {}


class Budget(LenientModel):
    """With `steps`, the schedule follows them and `minutes` is only a cap; otherwise it follows the clock."""

    steps: PositiveInt | None
    minutes: PositiveFloat | None

    @model_validator(mode="after")
    def _is_bounded(self) -> Self:
        if self.steps is None and self.minutes is None:
            raise ValueError("there is no budget: set steps, minutes or both")
        return self


class TrainSettings(Budget):
    steps: PositiveInt | None = 800
    minutes: PositiveFloat | None = None
    init: str | None = None
    teacher: ModelReference = None
    batch_size: PositiveInt = 4
    accumulate: PositiveInt = 1
    gradient_checkpointing: bool = False
    loss: LossChoice = "waveform-l1"
    loss_settings: SettingsByName = {}
    optimizer: Choice = "muon"
    learning_rate: PositiveFloat = 0.008
    weight_decay: NonNegativeFloat = 0.1
    schedule: Choice = "linear"
    warmup: Fraction = 0.05
    clip_norm: PositiveFloat | None = 5.0
    average: Fraction = 0.0
    precision: Precision = "auto"
    compile: Literal["auto", "always", "never"] = "auto"
    augment: AugmentSettings = AugmentSettings()
    validations: PositiveInt = 3
    valid_metric: Choice = "sdr"
    keep: Literal["best", "last"] = "best"
    patience: PositiveInt | None = None
    checkpoint_seconds: NonNegativeFloat = 30.0

    def recipe(self) -> dict[str, Any]:
        """What the keys of checkpoints and studies hold. `mono` and `keep` count only where they are used."""
        # A training does not depend on these, or does through its first weights and its data version.
        unused = {"init", "teacher", "checkpoint_seconds", "compile", "gradient_checkpointing"}
        recipe = self.model_dump(exclude=unused)
        if not self.augment.mono:
            del recipe["augment"]["mono"]
        if self.keep == "best":
            del recipe["keep"]
        return recipe


class FineTuneSettings(LenientModel):
    """The recipe of a training with `train.init`. A setting that `train` has too takes that one's place."""

    batch_size: PositiveInt = 4
    accumulate: PositiveInt | None = None
    loss: LossChoice | None = None
    loss_settings: SettingsByName = {}
    optimizer: Choice = "adamw"
    learning_rate: PositiveFloat = 1e-5
    weight_decay: NonNegativeFloat = 0.0
    schedule: Choice = "linear"
    warmup: Fraction = 0.05
    clip_norm: PositiveFloat | None = 5.0
    average: Fraction = 0.0
    augment: AugmentSettings = AugmentSettings(speed=0.0)
    freeze_batch_norm: bool = True
    gradient_checkpointing: bool = False
    lora_rank: PositiveInt | None = None


RECIPE_FIELDS = FineTuneSettings.model_fields.keys() & TrainSettings.model_fields.keys()


class SearchSettings(Budget):
    """With `total_minutes` a search is timed. Without, it is fixed: `trials` trials of a given length."""

    study: Name | None = None
    total_minutes: PositiveFloat | None = 0.75
    max_trials: PositiveInt | None = None
    trials: NonNegativeInt = 4
    workers: PositiveInt | None = None
    steps: PositiveInt | None = 240
    minutes: PositiveFloat | None = None
    validations: PositiveInt = 3
    prune_from: Fraction = 0.5
    valid_tracks: PositiveInt | None = 8
    startup_trials: NonNegativeInt = 1
    objectives: Literal["sdr", "sdr-and-time"] = "sdr"
    time_budget: PositiveFloat | None = None
    space: dict[str, Any] = {
        "model": {"block": ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"], "depth": [3, 5, 7]}
    }
    presets: dict[str, Any] = {}


class DistributedSettings(LenientModel):
    processes: PositiveInt | None = None
    restarts: NonNegativeInt = 2
    sync_batch_norm: bool = False
    nodes: PositiveInt = 1
    gpus: NonNegativeInt = 0
    gpu_type: Choice | None = None
    cpus: PositiveInt | None = None
    memory_gb: PositiveInt | None = None
    shared_memory_gb: PositiveInt = 2
    spot: bool = False
    tolerations: list[Annotated[str, Field(min_length=1)]] = []
    runtime: Name = "svs-torch"
    start_minutes: PositiveFloat = 30.0


class SeparateSettings(LenientModel):
    overlap: Annotated[float, Field(ge=0, le=0.9)] = 0.25
    batch_size: PositiveInt = 4
    shifts: Annotated[int, Field(ge=0, le=100)] = 1
    add_up: bool = True
    backend: Literal["auto", "openvino", "torch", "eager"] = "auto"
    precision: Precision = "auto"


class EvaluateSettings(LenientModel):
    split: Literal["train", "valid", "test"] | None = None
    engine: Choice = "museval"
    extra_metrics: list[str] = []
    metric_settings: dict[Choice, dict[str, Any] | None] = Field(
        default={}, exclude_if=lambda given: not given
    )
    workers: PositiveInt | None = None
    examples: NonNegativeInt = 3


class GateSettings(LenientModel):
    level: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    min_gain_db: NonNegativeFloat = 0.0
    first_gain_db: NonNegativeFloat = 0.5
    stem_margin_db: NonNegativeFloat = 0.3
    metric_margins: dict[Choice, NonNegativeFloat] = Field(default={}, exclude_if=lambda given: not given)
    min_tracks: Annotated[int, Field(ge=2)] = 2
    time_budget: PositiveFloat | Literal["auto"] | None = "auto"
    approval: bool = False


MAX_OFFERED_MEMBERS = 6  # a run tries every choice among them


class EnsembleSettings(LenientModel):
    offer: bool = False
    max_members: Annotated[int, Field(ge=2, le=MAX_OFFERED_MEMBERS)] = 3


class ServeSettings(LenientModel):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65_535)] = 8080
    poll_seconds: PositiveFloat = 1.0
    workers: PositiveInt = 1
    queue: NonNegativeInt = 4
    max_megabytes: PositiveFloat = 256.0
    max_seconds: PositiveFloat = 900.0
    drain_seconds: NonNegativeFloat = 120.0
    max_jobs: NonNegativeInt = 100
    job_gigabytes: PositiveFloat = 8.0
    job_minutes: Annotated[float, Field(ge=1, le=365 * 24 * 60)] = 60.0
    job_folder: str | None = None


def _matching(pattern: str, description: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"should be {description}")
        return text

    return AfterValidator(check)


Quantity = Annotated[str, _matching(r"[1-9]\d*[MGT]i?", "a size such as 8Gi or 500Mi")]
KubernetesName = Annotated[
    str, _matching(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", "lower-case letters, digits and '-'")
]
_WORD = r"[A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?"  # a label's value, or its key after the prefix
_DOMAIN = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_KEY = rf"({_DOMAIN}/)?{_WORD}"
_VARIABLE = r"[A-Za-z_]\w*"
_OWN_VARIABLES = (
    r"SVS_(BACKEND|IMAGE|NAMESPACE|PLACEMENT|RUN_ID|TRAINJOB|WORKSPACE)|OMP_NUM_THREADS|TMPDIR|PET_.*"
)

# These are lists of text, as kubectl takes them, because a label's key has dots and a setting's path has too.
Label = Annotated[str, _matching(rf"{_KEY}=({_WORD})?", "a label as KEY=VALUE, such as pool=gpu")]
Toleration = Annotated[
    str,
    _matching(
        rf"{_KEY}(={_WORD})?(:(NoSchedule|PreferNoSchedule|NoExecute))?",
        "a taint as KEY, KEY=VALUE or KEY=VALUE:EFFECT, such as dedicated=ml:NoSchedule",
    ),
]
ObjectName = Annotated[str, _matching(_DOMAIN, "lower-case letters, digits, '-' and '.'")]
Variable = Annotated[  # Argo would take "{{" for one of its own expressions
    str, _matching(_VARIABLE + r"=((?!\{\{).)*", "NAME=VALUE, on one line and without '{{'")
]
SecretVariable = Annotated[
    str, _matching(rf"{_VARIABLE}={_DOMAIN}/[\w.-]+", "NAME=SECRET/KEY, such as HF_TOKEN=hub/token")
]
ConfigMapKey = Annotated[
    str, _matching(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?/[\w.-]+", "CONFIGMAP/KEY, such as our-roots/ca.crt")
]
KfpVersion = Annotated[
    str,
    BeforeValidator(lambda given: f"{given:.2f}" if type(given) is float else given),  # YAML's 2.20 is 2.2
    _matching(r"\d+\.\d+(\.\d+)?", "a release such as 2.16"),
]


class PlacementSettings(LenientModel):
    node_selector: list[Label] = []
    tolerations: list[Toleration] = []
    labels: list[Label] = []
    priority: Annotated[str, _matching(_WORD, "the name of a WorkloadPriorityClass")] | None = None


class PodSettings(LenientModel):
    cpus: PositiveFloat = 2.0
    memory: Quantity = "8Gi"
    gpus: NonNegativeInt = 0


class LauncherSettings(LenientModel):
    """The pod that starts the TrainJob. Without `memory`, it gets what the model needs."""

    cpus: PositiveFloat = 2.0
    memory: Quantity | None = None
    gpus: NonNegativeInt = 0


class ClusterSettings(LenientModel):
    image: Annotated[str, _matching(r"\w[\w.:/@-]*", "an image's name, such as registry/svs:1.0")] | None = (
        None
    )
    namespace: KubernetesName | None = None
    service_account: KubernetesName = "svs-pipeline"
    pipeline_root: (
        Annotated[str, _matching(r"(gs|s3|minio)://[^@?]+", "a plain gs:// or s3:// prefix")] | None
    ) = None
    search_pods: Annotated[int, Field(ge=1, le=64)] = 2
    retries: NonNegativeInt = 2
    cache: bool = True
    scratch: Quantity = "50Gi"
    prepare: PodSettings = PodSettings()
    search: PodSettings = PodSettings()
    train: LauncherSettings = LauncherSettings()
    evaluate: PodSettings = PodSettings()
    promote: PodSettings = PodSettings()
    kfp_version: KfpVersion | None = None
    start_minutes: PositiveFloat = 30.0
    steps: PlacementSettings = PlacementSettings()
    gpu_steps: PlacementSettings = PlacementSettings()
    trainjob: PlacementSettings = PlacementSettings()
    gpu_resource: Annotated[str, _matching(rf"{_DOMAIN}/{_WORD}", "a resource such as amd.com/gpu")] = (
        "nvidia.com/gpu"
    )
    pull_secrets: list[ObjectName] = []
    variables: list[Variable] = []
    secrets: list[SecretVariable] = []
    ca_bundle: ConfigMapKey | None = None

    @model_validator(mode="after")
    def _variables_are_the_users_own(self) -> Self:
        names = [each.partition("=")[0] for each in [*self.variables, *self.secrets]]
        for name in names:
            if re.fullmatch(_OWN_VARIABLES, name):
                raise ValueError(f"svs sets {name} itself: take it out of `variables` and `secrets`")
            if names.count(name) > 1:
                raise ValueError(f"{name} is set twice in `variables` and `secrets`: keep one")
        return self


class AudioFormat(LenientModel):
    """The part of `data` that a training reads. None stands for that of most of the songs."""

    sample_rate: int | None
    channels: int | None


class JobSettings(LenientModel):
    """The settings that one training reads, under their usual paths."""

    seed: int
    device: str
    stems: list[str]
    data: AudioFormat
    model: dict[str, Any]
    train: TrainSettings
    separate: SeparateSettings
    distributed: DistributedSettings
    fine_tune: FineTuneSettings = FineTuneSettings()
    cache_salt: str | None = None
    plugins: Modules = []

    @property
    def job(self) -> "JobSettings":
        return self

    @property
    def fine_tuning(self) -> FineTuneSettings | None:
        """`fine_tune`, in a training that starts from a model."""
        return self.fine_tune if self.train.init else None


class StudySettings(JobSettings):
    """The settings that a search reads: its own, and those of the training that its trials vary."""

    search: SearchSettings


class Settings(LenientModel):
    """All settings. Below `steps/`, code takes a section of them, `job` or `study`."""

    name: Name | None = None
    seed: Seed = 0
    device: Annotated[
        str, Field(pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$"), BeforeValidator(normalize_name)
    ] = "auto"
    stems: Annotated[list[str], Field(min_length=1), AfterValidator(_distinct)] = ["vocals"]
    cache_salt: Name | None = None
    quantize: Literal["int8"] | None = None
    plugins: Modules = []
    data: DataSettings = DataSettings()
    model: dict[str, Any] = {"family": "unet"}
    train: TrainSettings = TrainSettings()
    fine_tune: FineTuneSettings = FineTuneSettings()
    search: SearchSettings = SearchSettings()
    distributed: DistributedSettings = DistributedSettings()
    separate: SeparateSettings = SeparateSettings()
    evaluate: EvaluateSettings = EvaluateSettings()
    gate: GateSettings = GateSettings()
    ensemble: EnsembleSettings = EnsembleSettings()
    serve: ServeSettings = ServeSettings()
    cluster: ClusterSettings = ClusterSettings()

    @property
    def job(self) -> JobSettings:
        sections = {name: getattr(self, name) for name in JobSettings.model_fields}
        audio = AudioFormat(sample_rate=self.data.sample_rate, channels=self.data.channels)
        return JobSettings.model_validate(sections | {"data": audio})

    @property
    def study(self) -> StudySettings:
        return StudySettings(**dict(self.job), search=self.search)

    @property
    def searches(self) -> bool:
        """Whether a run searches before it trains. A fine-tuning searches only `fine_tune` settings."""
        varies_fine_tuning = any(key.partition(".")[0] == "fine_tune" for key in self.search.space)
        return self.search.trials > 0 and (self.train.init is None or varies_fine_tuning)


def fingerprint(*values: Any) -> str:
    """A short, stable key for work that depends on these JSON values alone."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
