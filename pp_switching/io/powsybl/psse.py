"""What pypowsybl reads from a PSS/E file and then leaves out of its network."""

from pathlib import Path
from typing import Any


def psse_tables(network: Any, files: dict[str, bytes]) -> dict[str, Any]:
    return {}


def second_ratings(records: dict[str, Any]) -> dict[tuple[str, str], float]:
    return {}


def warn_of_unread_records(path: Path, records: dict[str, Any]) -> None:
    return
