"""Parse the command line, and run its command."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .. import __version__
from .._extras import require
from .._gguf import GgufError
from .environment import set_cpu_defaults
from .errors import UsageError, escaped
from .quiet import notes_on_stderr, quiet_libraries

if TYPE_CHECKING:
    from .config import Config

DEMO = Path(__file__).parent / "demo" / "demo.yaml"
_TRUST = "model.trust_remote_code=true", "--trust-remote-code"


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        if not self.prog.endswith(("finetune", "compare")):
            return super().format_help()
        require("finetune", "ruamel", "pydantic")
        from .help import settings_help

        return f"{super().format_help()}\n{settings_help()}\n"


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torch-subucb",
        description="Fine-tune language models with no backward pass through their depth.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    finetune = commands.add_parser("finetune", help="train a model from a config")
    compare = commands.add_parser("compare", help="run several optimizers under one budget")
    demo = commands.add_parser("demo", help="fine-tune MiniLM in 4 bits, on packaged data")
    predict = commands.add_parser("predict", help="use a run; prints JSON Lines")
    export = commands.add_parser("export", help="merge a run's adapter into its model")
    check = commands.add_parser("check", help="measure slopes, speed and memory on your device")

    for command in (finetune, compare):
        command.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, if any")
    demo.set_defaults(config=str(DEMO))
    for command in (check, export):
        command.set_defaults(words=[])
    for command in (predict, export):
        command.add_argument("run", type=Path, help="the run's output folder")
        command.add_argument(_TRUST[1], dest="trusts", action="store_true", help=f"or {_TRUST[0]}")
    export.add_argument(
        "target", type=Path, nargs="?", help="a folder or FILE.gguf; by default RUN/merged[.gguf]"
    )
    for command in (finetune, compare, demo):
        command.add_argument("words", nargs="*", metavar="KEY=VALUE", help="as in train.steps=100")
    for command in (finetune, demo):
        command.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    compare.add_argument("--only", action="append", default=[], metavar="METHOD", help="repeatable")
    predict.add_argument("words", nargs="*", metavar="TEXT")
    predict.add_argument("--file", type=Path, help="inputs, in any format that finetune reads")
    predict.add_argument("--encoding", help="the file's code page, if it is not Unicode")
    predict.add_argument("--max-new-tokens", type=int, default=64, help="of a generated answer")
    predict.add_argument("--untrained", action="store_true", help="use the model as it was before")
    check.add_argument("--device", default="auto")
    check.add_argument("--model", help="a causal LM; by default a Llama with random weights")
    check.add_argument("--tokens", type=int, default=512, help="in each of two sequences")
    return parser


def _predict(args: argparse.Namespace) -> int:
    from .runs.predict import predict
    from .runs.storage import finite

    if args.max_new_tokens < 1:
        raise UsageError("--max-new-tokens must be at least 1.")
    escape = not (sys.stdout.encoding or "").lower().startswith("utf")
    options = {x: getattr(args, x) for x in ("max_new_tokens", "encoding", "untrained", "trusts")}
    for result in predict(args.run, args.words, args.file, **options):
        print(escaped(json.dumps(finite(result), ensure_ascii=escape, default=str)))
    return 0


def _check(args: argparse.Namespace) -> int:
    from .check import check

    if args.tokens < 2:
        raise UsageError("--tokens must be at least 2.")
    status = 0
    for line, right in check(args.device, args.model, args.tokens):
        print(line, flush=True)
        status |= not right
    return status


def _export(args: argparse.Namespace) -> int:
    from .runs.saving import export

    print(f"written to {export(args.run, args.target, trusts=args.trusts)}")
    return 0


def _config(args: argparse.Namespace) -> Config:
    """To resume, the output folder is enough."""
    from .config import load_config

    if args.config and "=" in args.config and not Path(args.config).is_file():
        args.config, args.words = None, [args.config, *args.words]
    given = dict(word.partition("=")[::2] for word in args.words)
    if getattr(args, "resume", False) and not args.config and "model.name" not in given:
        if not (Path(given.get("output", "")) / "config.yaml").is_file() or "output" not in given:
            raise UsageError("--resume needs output=RUN, for a folder that holds a run.")
        return load_config(Path(given["output"], "config.yaml"), args.words, of_run=True)
    return load_config(args.config and Path(args.config), args.words)


def _dispatch(args: argparse.Namespace) -> int:
    set_cpu_defaults()
    # Heavy imports come late, so that --help and a bad config answer at once.
    require("finetune", "transformers", "peft", "datasets", "ruamel", "pydantic", "duckdb")
    if command := {"predict": _predict, "check": _check, "export": _export}.get(args.command):
        quiet_libraries()
        return command(args)
    config = _config(args)
    quiet_libraries()
    if args.command == "compare":
        from .runs.compare import compare

        print(f"\n{compare(config, args.only)}\n\nwritten to {Path(config.output) / 'compare'}")
        return 0
    from .runs.finetune import finetune

    if args.command == "demo" and config.output == "runs/demo" and not args.resume:
        names = (f"runs/demo-{number}" for number in range(2, sys.maxsize))
        while Path(config.output).exists():
            config.output = next(names)
    return finetune(config, resume=args.resume)


def main(argv: Sequence[str] | None = None) -> int:
    parser, argv = _parser(), list(sys.argv[1:] if argv is None else argv)
    if argv[:1] in (["predict"], ["export"]):
        argv = [_TRUST[1] if word == _TRUST[0] else word for word in argv]
    try:
        args, rest = parser.parse_known_args(argv)  # it leaves positionals that follow an option
        if unknown := [word for word in rest if word.startswith("-")]:
            parser.error(f"unknown option {unknown[0]}. Settings are given as in train.steps=100.")
        args.words += rest
        with notes_on_stderr():
            return _dispatch(args)
    except (UsageError, GgufError, ImportError, OSError) as error:
        print(f"error: {escaped(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
