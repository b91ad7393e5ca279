"""Handing a training to other processes, under `torchrun` here or in a TrainJob."""
