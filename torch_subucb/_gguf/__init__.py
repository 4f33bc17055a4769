"""Read GGUF files as llama.cpp does, keep the model packed, and write its adapter back."""


class GgufError(ValueError):
    """A file is damaged, or holds a model which would not be the one llama.cpp runs."""
