"""Whether a UCTE-DEF file is whole. The format has no end mark, and pypowsybl reads what there is."""

import re

from pp_switching.errors import InputError, warn

_SHORTEST = {"L": 44, "T": 69, "R": 38}  # characters up to a record's last mandatory field


def check_ucte(place: str, text: str) -> None:
    blocks = re.findall(r"^##(TT|[A-Z])", text, flags=re.MULTILINE)
    if not {"N"} < set(blocks) or not {"L", "T"} & set(blocks):
        raise InputError(
            f"{place} is cut short or not a UCTE-DEF file, as it lacks the nodes (##N) or the branches (##L, "
            "##T). Save or download it again."
        )
    last = text.rpartition("\n")[2]
    if not last.strip() or re.match("##[A-Z]", last):
        return
    if len(last) < _SHORTEST.get(blocks[-1], 0):
        raise InputError(
            f"{place} is cut short, as its last record is incomplete. Save or download it again."
        )
    warn(f"{place} does not end with a line break, so it may be cut short. Check its last record.")
