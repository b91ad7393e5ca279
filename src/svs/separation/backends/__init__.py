"""The ways to run a model: eager PyTorch, optimized PyTorch, OpenVINO, and an exported ONNX file."""
