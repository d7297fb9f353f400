"""Runs a transformers model quickly. Its modules import torch, so only a run that uses it imports them."""
