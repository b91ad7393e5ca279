# The best model that two cores give in under an hour. Budgets are in minutes, so any machine keeps to it.
train:
  steps: null
  minutes: 28.0
