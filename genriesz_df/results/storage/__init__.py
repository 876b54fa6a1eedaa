"""Results in files: a zip of JSON and .npy arrays, with a version and without pickle."""

from .files import load, save

__all__ = ["load", "save"]
