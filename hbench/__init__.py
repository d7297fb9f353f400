"""Evaluate language models: accuracy, serving performance and agent tasks."""

import os

__version__ = "0.1.0"

# Libraries read these once, when they are imported, so they are set before any of them can be.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_MODEL_CATALOG_URI", "")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
