# The best model that two cores give in under an hour. Budgets are in minutes, so any machine keeps to it.
model:
  family: unet
  width: 32
  layers: 2
  frames: 32
train:
  steps: null
  minutes: 30.0
  learning_rate: 0.003
  weight_decay: 0.05
  warmup: 0.02
  average: 0.998
  augment: { gain_db: 6.0, speed: 0.9, speed_semitones: 6.0 }
  validations: 10
search:
  trials: 6
  steps: null
  minutes: 0.8
  valid_tracks: null
  startup_trials: 3
  space:
    model:
      block: [tfc, tfc-tdf, tdc-rnn]
      depth: [5, 7, 9]
