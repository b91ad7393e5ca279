"""The clients of Kubeflow Trainer and Kubeflow Pipelines."""
