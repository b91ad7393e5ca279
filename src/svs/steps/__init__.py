"""The steps as plain functions. The command line, DVC's stages and the KFP components all call these."""
