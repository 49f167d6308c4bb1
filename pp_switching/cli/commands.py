"""What each command does."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

from pp_switching import Result, cases, read_network, run_ots, write_network
from pp_switching.adapters import host_of
from pp_switching.adapters.files import check_destination
from pp_switching.cli import printing
from pp_switching.cli.arguments import options_of
from pp_switching.studies.output import check_file_destination, drafted
from pp_switching.studies.settings import for_unswitched

INTERRUPTED = 130
_BUILT_IN = "The 118-bus case of Hedman, O'Neill, Fisher and Oren (2008)"


def _network(arguments: argparse.Namespace) -> tuple[Any, str]:
    if arguments.file is None:
        return cases.ieee118_congested(), _BUILT_IN
    return read_network(arguments.file), Path(arguments.file).resolve().name


def _unswitched(net: Any, result: Result, options: dict[str, Any]) -> Result | None:
    if math.isnan(result.base_cost):
        return None
    if not result.opened and not result.closed:
        return result
    return run_ots(host_of(net).copy_network(net), **for_unswitched(options))


def solve(arguments: argparse.Namespace) -> int:
    net, title = _network(arguments)
    options = options_of(arguments, net)
    if arguments.out:
        check_destination(net, arguments.out, overwrite=arguments.overwrite)
    if arguments.json not in (None, "-"):
        check_file_destination(arguments.json, arguments.overwrite)
    print(
        printing.plain(title),
        end="\n\n",
        file=sys.stderr if arguments.json == "-" else sys.stdout,
        flush=True,
    )
    result = run_ots(net, **options)
    before = _unswitched(net, result, options)
    text = json.dumps(printing.as_json(before, result), indent=2, allow_nan=False)
    print(text if arguments.json == "-" else printing.answer(before, result))
    if arguments.json not in (None, "-"):
        with drafted(arguments.json, arguments.overwrite) as draft:
            draft.write_text(text + "\n", encoding="utf-8")
    if arguments.out:
        write_network(net, arguments.out, overwrite=arguments.overwrite)
    return INTERRUPTED if result.stats["interrupted"] else 0


COMMANDS = {"demo": solve, "solve": solve}
