"""The power at both ends of the DC lines of a PSS/E file."""

import math
from collections.abc import Iterator
from typing import Any

from pp_switching.adapters.files.powsybl.raw import Record, Records, require


def correct_dc_lines(network: Any, records: Records) -> None:
    """pypowsybl mistakes the direction, the losses and the end at which the set-point holds."""
    links = network.get_hvdc_lines()
    vm = {bus["ibus"]: bus["vm"] or 1.0 for bus in records["bus"]}
    for name, stations, line in _running(links, "TwoTerminalDc", records["twotermdc"]):
        ka, volts = _two_terminal_state(line)
        network.update_hvdc_lines(id=name, target_p=ka * volts[0], nominal_v=volts[0])
        for station, end, kv in zip(stations, "ri", volts, strict=True):
            # cos(phi) is about the DC voltage over that of the bridges without delay and overlap.
            valve_kv = vm[line[f"ip{end}"]] * line[f"ebas{end}"] * line[f"tr{end}"] / (line[f"tap{end}"] or 1)
            if (ideal_kv := line[f"nb{end}"] * 3 * math.sqrt(2) / math.pi * valve_kv) > kv:
                network.update_lcc_converter_stations(id=station, power_factor=kv / ideal_kv)
    for name, stations, line in _running(links, "VscDcTransmissionLine", records["vscdc"]):
        infeeds = _vsc_infeeds(line)
        drawn = max(-min(infeeds), 0.0)
        mode = (
            "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
            if infeeds[0] < infeeds[1]
            else "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
        )
        network.update_hvdc_lines(id=name, target_p=drawn, r=0.0, converters_mode=mode)
        for station, end, mw in zip(stations, "12", infeeds, strict=True):
            loss = min(max(1 - mw / drawn, 0.0), 1.0) if drawn and mw != -drawn else 0.0
            factor = (
                line[f"acset{end}"] if line[f"mode{end}"] == 2 and 0 < abs(line[f"acset{end}"]) < 1 else 1.0
            )
            network.update_vsc_converter_stations(
                id=station, loss_factor=100 * loss, target_q=mw * math.tan(math.acos(factor))
            )
            if not line[f"type{end}"]:
                network.update_vsc_converter_stations(id=station, voltage_regulator_on=False)


def _running(links: Any, prefix: str, lines: list[Record]) -> Iterator[tuple[str, list[str], Record]]:
    """Each line with pypowsybl's ids for it and for its two stations."""
    for line in lines:
        if line["mdc"]:
            name = f"{prefix}-{line['name']}"
            yield name, [links.at[name, f"converter_station{end}_id"] for end in "12"], line


def _two_terminal_state(line: Record) -> tuple[float, list[float]]:
    """The kA, and the kV at the rectifier and the inverter: VSCHD + (RDC - RCOMP) I and VSCHD - RCOMP I.

    SETVL is in amperes if MDC is 2. Otherwise it is the MW of the rectifier, or of the inverter if negative.
    """
    require(line, line["vschd"] > 0, "VSCHD must be above 0")
    ohms = line["rdc"] - line["rcomp"], -line["rcomp"]
    demand = abs(line["setvl"])
    ka = demand / 1e3 if line["mdc"] == 2 else _current(line, demand, line["vschd"], ohms[line["setvl"] < 0])
    return ka, [line["vschd"] + ohm * ka for ohm in ohms]


def _vsc_infeeds(line: Record) -> list[float]:
    """The MW into the grid at both ends. DCSET is that MW where TYPE is 2, and the DC kV where it is 1."""
    types = line["type1"], line["type2"]
    if types == (2, 2):  # as pypowsybl writes
        return [line["dcset1"], line["dcset2"]]
    if 0 in types:
        return [0.0, 0.0]
    require(line, sorted(types) == [1, 2], "one converter must have TYPE 1 and the other TYPE 2")
    fixed, free = "12" if types[0] == 2 else "21"
    mw, kv = line[f"dcset{fixed}"], line[f"dcset{free}"]
    require(line, kv > 0, "DCSET must be above 0 where TYPE is 1")

    def loss(end: str, ka: float) -> float:
        return max(line[f"aloss{end}"] + line[f"bloss{end}"] * abs(ka) * 1e3, line[f"minloss{end}"]) / 1e3

    ka = 0.0  # towards the fixed end
    for _ in range(5):  # The losses are a few percent, so this settles at once.
        ka = _current(line, mw + loss(fixed, ka), kv, -line["rdc"])
    other = -kv * ka - loss(free, ka)
    return [mw, other] if fixed == "1" else [other, mw]


def _current(line: Record, mw: float, kv: float, ohm: float) -> float:
    """Solves mw = (kv + ohm I) I."""
    require(line, kv**2 + 4 * ohm * mw >= 0, "the DC line cannot carry its set-point at its voltage")
    return 2 * mw / (kv + math.sqrt(kv**2 + 4 * ohm * mw))
