# For one GPU and one day: SCNet (Tong et al., 2024), which has the best published score for its operations.
# The budgets are in minutes, so any card keeps to the day, and a faster one takes more steps.
data:
  source: musdb18-hq
  sample_rate: 44100
  channels: 2
model:
  family: scnet
  features: complex
  normalize: false
  chunking: msst
  widths: [32, 64, 128]
  depth: 6
  conv_layers: [3, 2, 1]
  n_fft: 4096
  hop: 1024
  stft_normalized: true
  seconds: 11.0
  overlaps: 4
train:
  steps: null
  minutes: 1140.0
  batch_size: 4
  loss: waveform-l1
  optimizer: adamw
  learning_rate: 0.0005
  weight_decay: 0.01
  schedule: linear
  warmup: 0.01
  average: 0.999
  augment: { remix: 1.0, gain_db: 4.0, speed: 0.0, channel_swap: 0.5, polarity: 0.5 }
  validations: 20
  checkpoint_seconds: 300.0
search:
  total_minutes: 180.0
  valid_tracks: 6
  space:
    model:
      block: [lstm, gru]
      depth: [4, 6, 8]
distributed:
  gpus: 1
cluster:
  search_pods: 1
  scratch: 150Gi
  search: { gpus: 1, cpus: 4.0, memory: 16Gi }
  evaluate: { gpus: 1, cpus: 4.0, memory: 16Gi }
  promote: { gpus: 1, cpus: 4.0, memory: 16Gi }
