"""GGUF files, as llama.cpp reads them: a model that stays packed, and its adapter written back."""


class GgufError(ValueError):
    """A file that is damaged, or that holds a model which would not be the one llama.cpp runs."""
