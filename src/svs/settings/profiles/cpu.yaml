# The best model that two cores give in under an hour. Budgets are in minutes, so any machine keeps to it.
model:
  family: unet
  block: tfc
  depth: 9
  width: auto
  layers: auto
  frames: 48
train:
  steps: null
  minutes: 31.0
  learning_rate: 0.005
  warmup: 0.02
  augment: { gain_db: 6.0, speed: 0.9, speed_semitones: 6.0, channel_swap: 0.5, mono: 0.25 }
  validations: 4
  keep: last
search:
  total_minutes: 6.0
  trials: 5
  steps: null
  minutes: 1.2
  valid_tracks: null
  space:
    model:
      block: [tdf, tdc, tfc, tfc-tdf, tdc-rnn]
      depth: [7, 9]
separate:
  overlap: 0.5
