"""Keep the libraries' own logs off the terminal, and warnings to one line."""

import warnings

import transformers


def quiet_libraries() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
