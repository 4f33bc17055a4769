"""Keep the libraries' own logs off the terminal."""

import transformers


def quiet_libraries() -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
