"""Errors that are shown as one message, each naming its cause and the remedy."""

__all__ = ["GateError", "HbenchError", "InputError", "RunError"]


class HbenchError(Exception):
    exit_status = 1


class InputError(HbenchError):
    """Bad config or input, found before any request is sent."""

    exit_status = 2


class RunError(HbenchError):
    """The run began and could not finish. What it had received is saved."""


class GateError(HbenchError):
    """A comparison showed a loss over the allowed limit."""

    exit_status = 3


class MissingDataError(InputError):
    """A dataset's files are not there, as opposed to being wrong."""
