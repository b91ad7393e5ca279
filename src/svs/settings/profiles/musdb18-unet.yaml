# The U-Net paper's recipe, for GPUs: the preset tfc-tdf-7, and a search over the paper's blocks and depths.
# The paper gives no batch size or budget; it stops when the validation error stops falling.
data:
  source: musdb18
  sample_rate: 44100
  channels: 2
model:
  family: unet
  block: tfc-tdf
  depth: 7
  width: 24
  layers: 5
  output: complex
  compression: 1.0
  normalize: false
  n_fft: 2048
  hop: 1024
  frames: 128
  bands: null
train:
  steps: 500000
  minutes: null
  batch_size: 8
  loss: native
  optimizer: rmsprop
  learning_rate: 0.001
  weight_decay: 0.0
  schedule: constant
  warmup: 0.0
  clip_norm: null
  augment: { remix: 1.0, gain_db: 0.0, speed: 0.0 }
  validations: 250
  valid_metric: mse
  patience: 25
  checkpoint_seconds: 300.0
search:
  trials: 24
  steps: 20000
  minutes: null
  validations: 5
  prune_from: 0.2
  valid_tracks: null
  startup_trials: 6
  space:
    model:
      block: [tdf, tdc, tfc, tfc-tdf, tdc-rnn]
      depth: [3, 7, 9, 13, 17]
    train:
      learning_rate: [0.0005, 0.001]
distributed:
  gpus: 1
cluster:
  search_pods: 2
  scratch: 150Gi
  search: { gpus: 1, cpus: 4.0, memory: 16Gi }
  evaluate: { gpus: 1, cpus: 4.0, memory: 16Gi }
  promote: { gpus: 1, cpus: 4.0, memory: 16Gi }
