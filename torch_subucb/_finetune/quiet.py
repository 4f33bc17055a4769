"""Keep the libraries' own logs off the terminal, and warnings to one line."""

import logging
import warnings

import transformers


def quiet_libraries() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    for name in ("bitsandbytes", "kernels"):  # peft imports them if they are installed
        logging.getLogger(name).setLevel(logging.ERROR)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
