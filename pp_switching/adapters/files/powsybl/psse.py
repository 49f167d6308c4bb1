"""What the records of a PSS/E file mean, where pypowsybl reads them otherwise, refuses or drops them."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from pp_switching.adapters.files.powsybl.ratings import SIDES
from pp_switching.adapters.files.powsybl.raw import Record, Records, as_rawx, require
from pp_switching.adapters.files.powsybl.tables import warn_of
from pp_switching.errors import InputError, warn

# The tables of equipment, with their fields for its buses, its status and its identifier.
_EQUIPMENT = {
    "load": (["ibus"], "stat", "loadid"),
    "fixshunt": (["ibus"], "stat", "shntid"),
    "swshunt": (["ibus"], "stat", "shntid"),
    "generator": (["ibus"], "stat", "machid"),
    "acline": (["ibus", "jbus"], "stat", "ckt"),
    "transformer": (["ibus", "jbus", "kbus"], "stat", "ckt"),
    "twotermdc": (["ipr", "ipi"], "mdc", "name"),
    "vscdc": (["ibus1", "ibus2"], "mdc", "name"),
    "facts": (["ibus", "jbus"], "mode", "name"),
}
_UNREAD = {
    "ntermdc": "multi-terminal DC lines",
    "gne": "general network elements",
    "indmach": "induction machines",
}
_LOAD_BUS, _ISOLATED_BUS = 1, 4
STATUS_WITHOUT = {"ibus": 4, "jbus": 2, "kbus": 3}  # of three windings, with that one out of service
_PLAIN_BRANCH = dict.fromkeys(("rpu", "bpu", "gi", "bi", "gj", "bj"), 0.0)

Buses = dict[float, Record]


def corrected_rawx(path: Path, records: Records) -> bytes:
    """Changes the records, so that pypowsybl makes of them the network that PSS/E would."""
    case, buses = records["caseid"][0], _buses(records)
    require(case, case["sbase"] > 0, "SBASE must be above 0")
    records["acline"] += [_PLAIN_BRANCH | device for device in records.pop("sysswd", [])]
    for table, (fields, status, identifier) in _EQUIPMENT.items():
        for record in records[table]:
            _connect(record, fields, status, buses, case)
        _tell_apart(records[table], [] if identifier == "name" else fields, identifier)
    for line in records["acline"]:
        ends = (buses[line[end]]["name"].strip() for end in ("ibus", "jbus"))
        line["name"] = line["name"] or "_".join([*ends, line["ckt"]])
    for load in records["load"]:
        _correct_load(load, buses[load["ibus"]]["vm"] or 1.0)
    _correct_generators(path, records["generator"], buses)
    for transformer in records["transformer"]:
        _complete_transformer(transformer, buses, case["sbase"])
    for shunt in records["swshunt"]:  # pypowsybl would move BINIT to the nearest step.
        shunt.update(modsw=0, s1=1, n1=1, b1=shunt["binit"])
    for line in records["twotermdc"]:
        if not line["mdc"]:  # A blocked line often has no voltage, which pypowsybl refuses.
            line["vschd"] = line["vschd"] or 1.0
    for terminal in records["subterm"]:
        if terminal["type"] not in ("B", "2", "3"):
            terminal.update(jbus=0, kbus=0)
    if case["ic"]:
        warn(f"{path} is marked as a change to another case (IC is not 0), but is read as a whole network.")
    _warn_of_unread(path, records)
    # pypowsybl learns from the title how texts are quoted.
    case.update(ic=0, rev=35, basfrq=60, title1="case", title2="")
    return as_rawx(records)


def _buses(records: Records) -> Buses:
    buses: Buses = {}
    for bus in records["bus"]:
        bus.update(ibus=abs(bus["ibus"]), ide=abs(bus["ide"]))
        require(bus, 0 < bus["ibus"] <= 999_997, "the bus number must be 1 to 999997")
        require(bus, bus["ibus"] not in buses, f"bus {bus['ibus']:.0f} is listed twice")
        require(bus, min(bus["baskv"], bus["vm"]) >= 0, "BASKV and VM must not be negative")
        require(bus, bus["ide"] in (1, 2, 3, 4), "the bus type IDE must be 1, 2, 3 or 4")
        buses[bus["ibus"]] = bus
        shunt = {"gl": bus.pop("gl", 0.0), "bl": bus.pop("bl", 0.0)}  # up to version 30
        if any(shunt.values()):
            records["fixshunt"].append({"ibus": bus["ibus"], "shntid": "1", "stat": 1} | shunt)
    return buses


def _connect(record: Record, fields: list[str], status: str, buses: Buses, case: Record) -> None:
    """A minus sign marks the metered end. Whatever is at an isolated bus is out of service."""
    for field in fields:
        number = record[field] = abs(record[field])
        if not number and (field == "kbus" or (field, status) == ("jbus", "mode")):
            continue
        if number not in buses:
            cause = "The file only changes another case (IC is not 0). Save the whole case."
            raise InputError(
                f"{record['place']}: the file has no bus {number:.0f}. "
                + (cause if case["ic"] else "Add the bus, or correct the record.")
            )
        if buses[number]["ide"] == _ISOLATED_BUS:
            rest = STATUS_WITHOUT[field] if record.get("kbus") else 0
            record[status] = rest if record[status] in (1, rest) else 0


def _tell_apart(records: list[Record], buses: list[str], identifier: str) -> None:
    """pypowsybl would keep only one of the records with the same buses and identifier."""
    seen, repeated = Counter[tuple[Any, ...]](), []
    for record in records:
        key = (*(record[bus] for bus in buses), record[identifier].strip())
        seen[key] += 1
        if seen[key] > 1:
            record[identifier] = f"{key[-1]}#{seen[key]}"
            repeated.append(record)
    if repeated:
        more = f", as do {len(repeated) - 1} more" if len(repeated) > 1 else ""
        warn(
            f"{repeated[0]['place']} repeats the identifier of an earlier record{more}. It is read as "
            f"a further element, {repeated[0][identifier]!r}. If it replaces the earlier one, delete that."
        )


def _correct_load(load: Record, vm: float) -> None:
    """P + jQ = PL + jQL + (IP + jIQ) vm + (YP - jYQ) vm^2, less any distributed generation."""
    load["pl"] += load.pop("ip") * vm + load.pop("yp") * vm**2 - load.pop("dgenp") * load["dgenm"]
    load["ql"] += load.pop("iq") * vm - load.pop("yq") * vm**2 - load.pop("dgenq") * load["dgenm"]


def _correct_generators(path: Path, generators: list[Record], buses: Buses) -> None:
    idle = []
    for unit in generators:
        bus = buses[unit["ibus"]]
        if unit["stat"] and bus["ide"] == _LOAD_BUS:
            unit["stat"] = 0
            idle.append(f"B{unit['ibus']:.0f}-G{unit['machid']}")
        unit["pb"], unit["pt"] = sorted((unit["pb"], unit["pt"]))
        unit["qb"], unit["qt"] = sorted((unit["qb"], unit["qt"]))
        if unit["vs"] <= 0:
            unit["vs"] = bus["vm"] or 1.0
        held = buses.get(abs(unit["ireg"]))
        unit["ireg"] = held["ibus"] if held and held["ide"] != _ISOLATED_BUS else 0
    warn_of(
        path,
        idle,
        "this machine is at a bus of type 1, so it is out of service, as in PSS/E. If it should run, give "
        "its bus the type 2.",
    )


def _complete_transformer(record: Record, buses: Buses, sbase: float) -> None:
    """Some defaults depend on other fields."""
    for code, highest in (("cw", 3), ("cz", 3), ("cm", 2)):
        require(record, record[code] in range(1, highest + 1), f"{code.upper()} must be 1 to {highest}")
    for winding, field, pair in (("1", "ibus", "1_2"), ("2", "jbus", "2_3"), ("3", "kbus", "3_1")):
        kv = buses[record[field]]["baskv"] if record[field] else 1.0
        record[f"sbase{pair}"] = record[f"sbase{pair}"] or sbase
        record[f"windv{winding}"] = record[f"windv{winding}"] or (kv if record["cw"] == 2 else 1.0)
        for low, high in ((f"{part}mi{winding}", f"{part}ma{winding}") for part in "rv"):
            record[low], record[high] = sorted((record[low], record[high]))
        require(record, kv > 0 or record["cw"] != 2, "CW is 2, so its buses need a BASKV")
        require(record, record[f"windv{winding}"] > 0, f"WINDV{winding} must be above 0")
        if record["kbus"] or pair == "1_2":
            require(record, record[f"x{pair}"] != 0, f"X{pair.replace('_', '-')} must not be 0")


def _warn_of_unread(path: Path, records: Records) -> None:
    unread = [words for table, words in _UNREAD.items() if records[table]]
    if any(device["jbus"] and device["mode"] for device in records["facts"]):
        unread.append("FACTS devices in series")
    warn_of(path, unread, "pypowsybl leaves these out. Replace them by loads, generators or branches.")


def correct_impedances(path: Path, network: Any, records: Records) -> None:
    """Each winding's impedance times the factor that its correction table gives at the present tap."""
    kv = {bus["ibus"]: bus["baskv"] for bus in records["bus"]}
    between_buses = [row for row in records["transformer"] if row["kbus"] and row["zcod"]]
    warn_of(
        path, [branch_id("T", row) for row in between_buses], "impedance correction with ZCOD 1 is left out."
    )
    for row in records["transformer"]:
        count = 1 if not row["kbus"] else 0 if row["zcod"] else 3
        for winding, bus in enumerate(("ibus", "jbus", "kbus")[:count], 1):
            number = row[f"tab{winding}"]
            if not number or not (points := [at for at in records["impcor"] if at["itable"] == number]):
                continue
            taps = [point["tap"] for point in points]
            is_by_angle = taps[0] < 0.5 or taps[-1] > 1.5
            ratio = row[f"windv{winding}"] / (kv[row[bus]] if row["cw"] == 2 else 1.0)
            factors = [complex(point["refact"], point["imfact"]) for point in points]
            factor = np.interp(row[f"ang{winding}"] if is_by_angle else ratio, taps, factors)
            name, kind = branch_id("T", row), f"{3 if row['kbus'] else 2}_windings_transformers"
            r, x = (f"{part}{winding if row['kbus'] else ''}" for part in "rx")
            ohm = factor * complex(*getattr(network, f"get_{kind}")(id=name).loc[name, [r, x]])
            getattr(network, f"update_{kind}")(id=name, **{r: ohm.real, x: ohm.imag})


def branch_id(prefix: str, record: Record) -> str:
    """pypowsybl's."""
    buses = [f"{record[field]:.0f}" for field in ("ibus", "jbus", "kbus") if record.get(field)]
    return "-".join([prefix, *buses, record["ckt"]])


def second_ratings(records: Records) -> dict[tuple[str, str], float]:
    """RATEB over RATEA, by branch and side."""
    sources = [(branch_id("L", row), row, ["", ""]) for row in records.get("acline", ())]
    for row in records.get("transformer", ()):
        windings = ["wdg1", "wdg2", "wdg3"] if row["kbus"] else ["wdg1", "wdg1"]
        sources.append((branch_id("T", row), row, windings))
    return {
        (name.replace(" ", ""), side): row[f"{winding}rate2"] / first
        for name, row, windings in sources
        for side, winding in zip(SIDES, windings, strict=False)
        if (first := row[f"{winding}rate1"]) > 0
    }
