"""A command's output: results on stdout, and errors as short messages on stderr."""

import os
import sys

from sarscore.errors import SarscoreError
from sarscore.report.escape import printable


def emit(text: str) -> None:
    """Write a result to stdout, spelling out the characters that its encoding lacks."""
    try:
        sys.stdout.write(printable(text.rstrip("\n"), sys.stdout) + "\n")
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes stdout again as it exits, which would print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def complain(message: str) -> None:
    """Write an error to stderr."""
    say(f"sarscore: error: {message}")


def say(message: str) -> None:
    """Write a line to stderr."""
    print(printable(message, sys.stderr), file=sys.stderr, flush=True)


def explain(error: BaseException) -> str | None:
    """Return a short message for an error that the user can fix, or None if the traceback should be shown."""
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        return None
    if isinstance(error, SarscoreError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}".strip()
    if isinstance(error, OSError) and error.filename is not None:
        return f"Cannot use {error.filename}: {error.strerror}."
    if type(error) is ValueError and str(error).startswith("Unable to configure"):  # logging's own words
        return f"{error}: {error.__cause__}. Check hydra.job_logging, or choose hydra/job_logging=disabled."
    if type(error).__module__.partition(".")[0] in ("hydra", "omegaconf", "yaml"):
        from sarscore.cli.config_errors import explain_config_error

        return explain_config_error(error)
    return None
