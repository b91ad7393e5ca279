# The best model that two cores give in under an hour. Budgets are in minutes, so any machine keeps to it.
model:
  family: unet
  width: 16
  layers: 2
  fold: 1
  frames: 48
train:
  steps: null
  minutes: 31.0
  learning_rate: 0.004
  weight_decay: 0.05
  warmup: 0.02
  average: 0.995
  augment: { gain_db: 6.0, speed: 0.9, speed_semitones: 6.0 }
  validations: 8
search:
  trials: 5
  steps: null
  minutes: 1.2
  valid_tracks: null
  startup_trials: 2
  space:
    model:
      block: [tfc, tfc-tdf, tdc-rnn]
      depth: [7, 9]
separate:
  overlap: 0.5
