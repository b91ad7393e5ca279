# For eight GPUs: BS-RoFormer as its paper trains it on MUSDB18-HQ alone (Lu et al., 2023), with 72 M parameters.
# The paper lowers the rate by a tenth every 40,000 steps, and gives no number of steps.
data:
  source: musdb18-hq
  sample_rate: 44100
  channels: 2
model:
  family: bs-roformer
  features: complex
  normalize: false
  chunking: msst
  width: 384
  depth: 6
  heads: 8
  head_width: 48
  mask_expansion: 4
  attention_dropout: 0.1
  feed_forward_dropout: 0.1
  n_fft: 2048
  hop: 441
  seconds: 8.0
  band_sizes: [2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4,
    12, 12, 12, 12, 12, 12, 12, 12, 24, 24, 24, 24, 24, 24, 24, 24, 48, 48, 48, 48, 48, 48, 48, 48, 128, 129]
train:
  steps: 400000
  minutes: null
  batch_size: 64
  loss: native
  optimizer: adamw
  learning_rate: 0.0005
  weight_decay: 0.01 # PyTorch's default, as the paper names none
  schedule: staircase
  warmup: 0.0
  clip_norm: null
  average: 0.999
  augment: { remix: 1.0, gain_db: 3.0, speed: 0.0 }
  validations: 200
  patience: 20
  checkpoint_seconds: 300.0
search:
  trials: 6
  steps: 5000
  minutes: null
  validations: 5
  prune_from: 0.4
  valid_tracks: null
  startup_trials: 2
  space:
    model:
      block: [attention, lstm, lstm-attention]
      depth: [6, 9]
distributed:
  gpus: 8
cluster:
  search_pods: 6
  scratch: 150Gi
  search: { gpus: 1, cpus: 4.0, memory: 16Gi }
  evaluate: { gpus: 1, cpus: 4.0, memory: 16Gi }
  promote: { gpus: 1, cpus: 4.0, memory: 16Gi }
