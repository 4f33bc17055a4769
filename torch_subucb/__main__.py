"""`python -m torch_subucb` is the `torch-subucb` command."""

from ._finetune.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
