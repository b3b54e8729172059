"""The ``pnneuron`` command. Handlers import their study when called, so that ``--help`` is quick."""

import contextlib
import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from pnneuron._version import __version__
from pnneuron.cli import commands
from pnneuron.cli.options import Parser
from pnneuron.errors import InputError, ModelWarning, WorkError, collected_warnings, spelled, spelled_as


def build_parser() -> Parser:
    """Return the parser of every command."""
    parser = Parser(
        prog="pnneuron",
        description="Models of the pacemaker nucleus of weakly electric fish.",
        epilog="example:\n  pnneuron simulate ilies --np 10 --nr 5 --npp 3 --npr 3 --out out/first",
    )
    parser.add_argument("--version", action="version", version=f"pnneuron {__version__}")
    commands.add_commands(parser.add_subparsers(title="commands", metavar="COMMAND", required=True))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 1 if work failed, 2 on bad input, or 128 plus the signal that stopped it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    found: list[ModelWarning] = []
    flags: dict[str, str] = {}
    try:
        args = build_parser().parse_args(argv)
        flags = args.parser.flags()
        # Standard output is for the summary, whatever NEURON prints.
        with contextlib.redirect_stdout(sys.stderr), spelled_as(flags), collected_warnings() as found:
            summary = args.handler(args)
        for message in dict.fromkeys([*map(str, found), *summary.get("warnings", ())]):
            print(f"pnneuron: warning: {message}", file=sys.stderr)
        _print(summary, as_json=args.json)
    except (InputError, WorkError, MemoryError) as error:
        # A slip of units is often what made the work fail.
        with spelled_as(flags):
            cause = spelled(str(error)) or "out of memory"
        message = "; ".join([cause, *(str(x) for x in found if x.kind == "units")])
        print(f"pnneuron: error: {' '.join(message.split())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        from pnneuron.sweeps import Terminated

        print(f"pnneuron: {str(interrupt) or 'stopped'}", file=sys.stderr)
        return 143 if isinstance(interrupt, Terminated) else 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return _exit_code(summary, args)


def _exit_code(summary: dict[str, Any], args: Namespace) -> int:
    """Return 1, and say so, if jobs of a sweep or a fit failed."""
    failed = summary.get("failed", 0) + summary.get("audit_failed", 0) if args.fails_with_jobs else 0
    if not failed:
        return 0
    why = "the warning above" if args.shard else "the report"
    message = f"{failed:,} job(s) failed; {why} says why, and --retry-failed reruns them"
    print(f"pnneuron: error: {message}", file=sys.stderr)
    return 1


def _print(summary: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        from pnneuron.io.output import to_json

        print(to_json(summary), flush=True)
        return
    if "warnings" in summary:
        summary = summary | {"warnings": len(summary["warnings"]) or None}
    width = max(map(len, summary))
    print("\n".join(f"{name:<{width}}  {_plain(value)}" for name, value in summary.items()), flush=True)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_plain(x)}" for name, x in value.items())
    if isinstance(value, list | tuple):
        return "; ".join(map(_plain, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return "none" if value is None else str(value)
