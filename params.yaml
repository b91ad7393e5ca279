# Every setting, at its default: the `quick` profile. `svs settings` shows the result of all overrides.

name: null # the registered model; null is svs, or svs-synthetic for synthetic data
seed: 0
device: auto # auto, cpu, mps, cuda or cuda:N
stems: [vocals] # what to separate; [lead_vocals] is for karaoke, and [all] is every stem of the data
cache_salt: null # a run reuses only work that was done under the same text; --fresh makes up a new one
quantize: null # int8 makes the trained model an int8 one, which is then scored, gated and served
plugins: [] # modules with your own families, blocks, losses, augmentations or metrics (docs/guides/plugins.md)

data:
  source: synthetic # a folder, a zip, a gs:// or s3:// prefix, a data version, synthetic, musdb18-7, musdb18 or musdb18-hq
  without_stems: null # a folder, a zip or a gs:// or s3:// prefix of whole songs, for train.teacher to separate
  sample_rate: null # the model's; null follows most of the data
  channels: null # 1 or 2; null follows most of the data
  licence: null # of your own data, for the model card
  layout: auto # or song-folders, stem-folders or left-right, where auto reads your files wrongly
  stem_names: {} # your own names for each stem, such as {vocals: [Anna, "take*"], ignore: [talkback]}
  group_by: null # songs that belong together: folder, or a regular expression for their names, such as "^(.*?) - "
  gate_groups: null # validation groups kept for the gate alone; null keeps two thirds, once there are 20
  correct_by_audio: true # let the audio overrule names, starts and levels; false only warns
  audit: # listening to each stem with a model (docs/reference/data.md)
    model: null # a model folder, a version or an alias; null is the champion, if there is one
    leave_out: false # keep the songs that it flags out of the data version, which can then change with the champion
  synthetic:
    seed: 0
    train_songs: 48 # the validation songs are carved from these
    test_songs: 6
    seconds: 8.0
    sample_rate: 16000

# Each family has settings of its own (docs/reference/model-settings.md): replace this section whole when you change `family`.
# A setting that search.space names is the search's to choose; its value here is the first trial's.
model:
  family: unet
  block: tfc-tdf # tdf, tdc, tfc, tfc-tdf or tdc-rnn; or a list, one a level from the outside in
  block_settings: {} # of a plug-in's block, such as {gated-conv: {kernel: 5}}
  depth: 7 # blocks in all; odd
  width: 16 # channels; auto is 24 for audio of 32 kHz or more, and otherwise 16
  growth: null # channels added at each level
  layers: 1 # convolutions in a dense block; auto is 1 with growth, and 2 without
  output: mask # mask (complex), complex or magnitude
  compression: 0.3 # the power that input magnitudes are raised to
  normalize: true # take each chunk at one level
  n_fft: null # null is about 64 ms, or what `bands: auto` chooses
  hop: null # null is a quarter of n_fft
  frames: 32 # in a training chunk
  # Bins taken as one, in each octave up to the highest, such as [1, 2, 4]; null takes every bin alone. With auto, they
  # follow the data's rate and channels, and so do n_fft, growth and the next five settings where those are null.
  bands: auto
  pooled_bands: null # so many of the highest bands are averaged before the network, and share their mask
  gated: null # a sigmoid scales the mask
  time_halvings: null # the most levels that halve the frames; null is four
  positions: null # learn a bias for each column of bins
  mid_side: null # of stereo, take the sum and the difference
  sampling: auto # what a level halves: auto, frequency or none
  kernel_time: 3 # of the dense blocks, like the next
  kernel_frequency: 3
  tdf_bottleneck: 16 # null is one layer, with no bottleneck
  tdf_bias: true
  rnn_layers: 1 # this and the next four are for the block tdc-rnn
  rnn_bidirectional: true
  rnn_bottleneck: 16
  rnn_residual: true
  rnn_two_layer_projection: false
  wiener_iterations: 0 # of the multichannel Wiener filter, after the network

train:
  steps: 800 # null leaves the budget to `minutes`
  minutes: null # beside `steps`, only a cap
  init: null # a model to start from, with the recipe of `fine_tune`
  teacher: null # a model whose stems of the songs are trained on too (docs/guides/fine-tune.md)
  batch_size: 4 # over all devices
  accumulate: 1 # the fewest micro-batches that a batch is split into; svs takes more where memory is short
  gradient_checkpointing: false # less memory, for one more forward pass; svs turns it on where nothing else fits
  # native (the model's own), waveform-l1, waveform-mse, spectrogram-mse, spectrogram-mae,
  # multi-resolution-stft or si-sdr; or a weighted sum, such as {waveform-l1: 1, multi-resolution-stft: 0.1}
  loss: waveform-l1
  loss_settings: {} # of a plug-in's loss, by its name
  optimizer: muon # muon (with AdamW for biases and thin layers), adam, adamw, rmsprop or sgd
  learning_rate: 0.008
  weight_decay: 0.1
  schedule: linear # constant, cosine, linear, step, staircase or plateau
  warmup: 0.05 # as a share of the budget
  clip_norm: 5.0 # of the gradient; null is no limit
  average: 0.0 # the decay of a running average of the weights, which is then validated and kept; 0 is none
  precision: auto # auto, fp32, bf16 or fp16
  compile: auto # with torch.compile: always, never, or auto where the budget wins the time back
  augment: # probabilities, each with its range
    remix: 1.0 # take each stem from another song
    gain_db: 4.0 # not a probability: the largest change of level, up or down
    mix_audio: 0.0 # add a second recording of the same stem
    channel_swap: 0.0
    mono: 0.0 # make the whole sample mono, so that a stereo model does not rely on the stereo image alone
    polarity: 0.0
    pitch: 0.0
    pitch_semitones: 2.0
    tempo: 0.0
    tempo_change: 0.12
    speed: 0.8 # pitch and tempo together, which is far cheaper than either alone
    speed_semitones: 5.0
    effects: {} # further augmentations by name, each with its probability for a stem, such as {tilt: 0.5}
    effect_settings: {} # theirs, by name
  validations: 3 # spread over the budget
  valid_metric: sdr # what picks the best weights: sdr, mse or mae
  keep: best # or last: with few validation songs and a rate that falls to zero, an earlier best is mostly luck
  patience: null # stop after this many validations with no new best
  checkpoint_seconds: 30.0

# With train.init, these take the place of the same settings in `train` (docs/guides/fine-tune.md). One that you
# change there, and not here, keeps your value. The budget and the validations are always those of `train`.
fine_tune:
  batch_size: 4
  accumulate: null # null takes one example at a time
  loss: null # null is the loss that the model was trained with
  loss_settings: {}
  optimizer: adamw
  learning_rate: 0.00001
  weight_decay: 0.0
  schedule: linear
  warmup: 0.05
  clip_norm: 5.0
  average: 0.0
  augment:
    remix: 1.0
    gain_db: 4.0
    mix_audio: 0.0
    channel_swap: 0.0
    mono: 0.0
    polarity: 0.0
    pitch: 0.0
    pitch_semitones: 2.0
    tempo: 0.0
    tempo_change: 0.12
    speed: 0.0
    speed_semitones: 5.0
    effects: {}
    effect_settings: {}
  freeze_batch_norm: true # keep the model's running statistics
  gradient_checkpointing: false
  lora_rank: null # train low-rank adapters of this rank in place of the weights, and merge them at the end

search:
  study: null # null is a name made from the data and the settings
  total_minutes: 0.75 # the whole search's time; null is a search of `trials` trials of a fixed length
  max_trials: null # within that time; null is as many as pay
  trials: 4 # these five are for a fixed search, and changing one of the first three chooses it; 0 trials is no search
  steps: 240 # a trial's budget, as in `train`
  minutes: null
  validations: 3 # a trial can be pruned at each but the last,
  prune_from: 0.5 # once it has had this share of its budget
  workers: null # trials at once on one machine; null is one for each GPU, or else one
  valid_tracks: 8 # the songs whose mean SDR is a trial's score; null is all of them
  startup_trials: 1 # before Optuna's sampler and pruning begin
  objectives: sdr # or sdr-and-time, for a Pareto front
  time_budget: null # the winner's most seconds of work for a second of audio
  space: # any `model`, `train` or `fine_tune` setting: a list of choices, or {low: 0.001, high: 0.01, log: true}
    model:
      block: [tdf, tdc, tfc, tfc-tdf, tdc-rnn]
      depth: [3, 5, 7]
  presets: {} # in place of `space`, to search across families: a space for each preset

distributed: # how the full training is spread; a checkpoint resumes under any of it
  processes: null # on each machine; null is one for each GPU, or else one
  restarts: 2 # after a process or a node is lost, in a row with no new checkpoint
  sync_batch_norm: false # normalise over all GPUs' chunks, for two exchanges a layer; otherwise each over its own
  nodes: 1 # this and the rest are for the TrainJob on a cluster
  gpu_type: null # t4, l4, a100-40, a100-80 or h100: what the nodes are sized and checked for
  gpus: 0 # a node, like the next three
  cpus: null # null is what `svs plan` gives for GPUs, and 4 without
  memory_gb: null # null is what `svs plan` gives for GPUs, and 16 without
  shared_memory_gb: 2 # /dev/shm, which counts against the memory
  spot: false # tolerate the spot nodes of GKE and AKS
  tolerations: [] # the keys of other taints to tolerate
  runtime: svs-torch # the ClusterTrainingRuntime
  start_minutes: 30.0 # how long the nodes may take to start, apart from time suspended in a queue

separate:
  overlap: 0.25 # of neighbouring chunks; a model from MSST keeps its own unless you change this
  batch_size: 4 # chunks at once; on a CPU, PyTorch takes fewer if they are long
  shifts: 1 # passes to average, each shifted in time
  add_up: true # the last stem takes what the others leave, above the model's band too, so that they add up to the song
  backend: auto # auto, openvino, torch, or eager: plain PyTorch in fp32
  precision: auto # auto, fp32, bf16 or fp16; auto is the fastest that agrees with fp32

evaluate:
  split: null # null is test, where the data has it
  engine: museval # or fast: the same scores, sooner
  extra_metrics: [] # any of bleedless, fullness, stoi (intelligibility) and your plug-ins'
  metric_settings: {} # those of a plug-in's metric, under its name
  workers: null # null is one a core, unless there is little to score
  examples: 3 # tracks to see and hear in the report

gate:
  level: 0.05 # the chance that a champion is ever replaced by a challenger that is no better
  min_gain_db: 0.0 # over the champion
  first_gain_db: 0.5 # of the first champion, over the best-scaled mixture
  stem_margin_db: 0.3 # how much worse any one stem may get
  metric_margins: {} # how much worse any stem may get in another metric, such as {bleedless: 1.0}
  min_tracks: 2
  time_budget: auto # most seconds of work for a second of audio; auto is 5 on a GPU, and no limit on a CPU
  approval: false # a passing model waits for `svs models approve`

ensemble:
  offer: false # a run also offers the gate an average of the champion and its new model
  max_members: 3 # of that ensemble, up to 6; it keeps the most useful that are within gate.time_budget

serve:
  host: 127.0.0.1
  port: 8080
  poll_seconds: 1.0 # how often to look for a new champion
  workers: 1 # songs separated at once
  queue: 4 # songs that may wait
  max_megabytes: 256.0 # of a request, or of an upload to the dashboard
  max_seconds: 900.0 # of a song; less in proportion above stereo at 192 kHz
  drain_seconds: 120.0 # how long SIGTERM waits for accepted requests and running jobs; requests then get 503
  max_jobs: 100 # held at once, from submission until they are deleted or expire; 0 takes no jobs
  job_gigabytes: 8.0 # of their songs and stems together
  job_minutes: 60.0 # how long a job is kept after it has ended
  job_folder: null # where they are kept, which replicas must share; null is jobs/ in the workspace

cluster: # the pipeline's pods on Kubeflow; no step sees these, so changing them reruns nothing
  image: null # null is SVS_IMAGE, or else svs:latest
  namespace: null # null is SVS_NAMESPACE, or else svs
  service_account: svs-pipeline
  pipeline_root: null # where KFP keeps the steps' artifacts, such as s3://bucket/pipelines; null is in SVS_BUCKET
  search_pods: 2 # each runs search.workers trials at once
  retries: 2 # of a step whose pod failed; each delays the end of a run with a mistake by 30 s and a pod's start
  cache: true # KFP skips a step whose image, data version and settings it has seen
  scratch: 50Gi # a pod's disk, which holds its copy of the corpus
  prepare: {cpus: 2.0, memory: 8Gi, gpus: 0}
  search: {cpus: 2.0, memory: 8Gi, gpus: 0}
  train: {cpus: 2.0, memory: null, gpus: 0} # the pod that starts the TrainJob and watches it; null is what it needs
  evaluate: {cpus: 2.0, memory: 8Gi, gpus: 0}
  promote: {cpus: 2.0, memory: 8Gi, gpus: 0} # and register
  kfp_version: null # the release to compile for; null asks the server, and is 2.15 for `svs pipeline compile`
  start_minutes: 30.0 # how long a step's pod may take to start, apart from time in a queue
  steps: # where the steps' pods go
    node_selector: [] # such as [pool=batch]
    tolerations: [] # such as [dedicated=ml:NoSchedule]; the value and the effect may be left out
    labels: [] # such as [kueue.x-k8s.io/queue-name=team-a]
    priority: null # a WorkloadPriorityClass of Kueue
  gpu_steps: {node_selector: [], tolerations: [], labels: [], priority: null} # added for a step that has a GPU
  trainjob: {node_selector: [], tolerations: [], labels: [], priority: null} # where the TrainJob's nodes go
  gpu_resource: nvidia.com/gpu # this and the rest are for the steps and the TrainJob alike
  pull_secrets: [] # the names of Secrets that open the image's registry
  variables: [] # such as [HTTPS_PROXY=http://proxy:3128]
  secrets: [] # variables from your own Secrets, such as [HF_TOKEN=hub/token] for the key `token` of `hub`
  ca_bundle: null # CONFIGMAP/KEY of the certificates to trust, in place of the image's
