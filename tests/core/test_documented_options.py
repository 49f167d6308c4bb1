import ast
import re
from dataclasses import fields
from pathlib import Path

import pp_switching as pps
from pp_switching.core.options import Options


def test_the_docstring_and_the_manual_give_every_option_with_its_default():
    page = (Path(__file__).parents[2] / "docs" / "options.md").read_text(encoding="utf-8")
    defaults = {field.name: field.default for field in fields(Options)}
    defaults["power_flow"] = None  # which is settled, by the network, before there are `Options`
    defaults["encoding"] = None  # likewise, by reading the lists
    listed = re.findall(r"^ +(\w+) \((.+?)\):", pps.run_ots.__doc__, flags=re.MULTILINE)
    assert {name: ast.literal_eval(default) for name, default in listed} == defaults
    assert "\n::: pp_switching.api.run_ots\n" in page
