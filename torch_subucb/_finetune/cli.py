"""The command line."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from .._extras import require
from .errors import UsageError

DEMO = Path(__file__).parent / "demo" / "demo.yaml"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-subucb", description="Fine-tune language models with forward passes alone."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    finetune = commands.add_parser("finetune", help="train a model from a config")
    compare = commands.add_parser("compare", help="run several optimizers under one budget")
    demo = commands.add_parser("demo", help="fine-tune MiniLM on packaged data, with no download")
    predict = commands.add_parser("predict", help="use a finished run; prints JSON Lines")

    demo.set_defaults(config=DEMO)
    for command in (finetune, compare):
        command.add_argument("config", type=Path, help="a YAML file")
    for command in (finetune, compare, demo):
        command.add_argument("words", nargs="*", metavar="KEY=VALUE", help="as in train.steps=100")
    for command in (finetune, demo):
        command.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    compare.add_argument("--only", action="append", default=[], metavar="METHOD", help="repeatable")
    predict.add_argument("run", type=Path, help="the run's output folder")
    predict.add_argument("words", nargs="*", metavar="TEXT")
    predict.add_argument("--file", type=Path, help="inputs, in any format that finetune reads")
    predict.add_argument("--encoding", help="the file's code page, if it is not Unicode")
    predict.add_argument("--max-new-tokens", type=int, default=64)
    return parser


def _dispatch(args: argparse.Namespace) -> int:
    # Heavy imports come late, so that --help and a bad config answer at once.
    require("finetune", "transformers", "peft", "datasets", "yaml", "matplotlib", "tqdm")
    if args.command == "demo":
        os.environ.setdefault("HF_HUB_OFFLINE", "1")
    from .config import load_config

    config = None if args.command == "predict" else load_config(args.config, args.words)
    from .quiet import quiet_libraries

    quiet_libraries()
    if config is None:
        from .predict import predict

        if args.max_new_tokens < 1:
            raise UsageError("--max-new-tokens must be at least 1.")
        escape = not (sys.stdout.encoding or "").lower().startswith("utf")
        for result in predict(args.run, args.words, args.file, args.max_new_tokens, args.encoding):
            print(json.dumps(result, ensure_ascii=escape))
        return 0
    if args.command == "compare":
        from .compare import compare

        print(f"\n{compare(config, args.only)}\n\nwritten to {Path(config.output) / 'compare'}")
        return 0
    from .finetune import finetune

    if args.command == "demo" and config.output == "runs/demo" and not args.resume:
        names = (f"runs/demo-{number}" for number in range(2, sys.maxsize))
        while Path(config.output).exists():
            config.output = next(names)
    return finetune(config, resume=args.resume)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args, rest = parser.parse_known_args(argv)  # argparse leaves positionals that follow an option
    if unknown := [word for word in rest if word.startswith("-")]:
        parser.error(f"unknown option {unknown[0]}. Settings are given as in train.steps=100.")
    args.words += rest
    try:
        return _dispatch(args)
    except (UsageError, ImportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
