"""The cases and the published results of Hinneck and Pozo (arXiv:2106.12331), who used Gurobi."""

ANGLE_LIMIT = 1.2
# The lowest cost and the highest bound in their logs.
PUBLISHED = {
    "case588_sdet": (209673, 209626),
    "case1354_pegase": (1101080, 1101003),
    "case2383wp_k": (1762125, 1761680),
    "case2869_pegase": (2377496, 2373107),
    "case3375wp_k": (6476390, 6421789),
    "case6470_rte": (1662300, 1578585),
}


def write_case(source, path):
    """A PGLib file in their model, which knows no status, least output, tap, phase shift or shunt."""
    from matpowercaseframes import CaseFrames

    case = CaseFrames(str(source))
    tables = {
        "bus": case.bus.assign(GS=0),
        "gen": case.gen.assign(GEN_STATUS=1, PMIN=0),
        "branch": case.branch.assign(BR_STATUS=1, TAP=0, SHIFT=0, ANGMIN=-360, ANGMAX=360),
        "gencost": case.gencost.assign(C2=0, C0=0),
    }
    lines = [f"function mpc = {path.stem}", "mpc.version = '2';", f"mpc.baseMVA = {case.baseMVA};"]
    for name, table in tables.items():
        rows = table.to_csv(sep="\t", header=False, index=False, lineterminator=";\n")
        lines += [f"mpc.{name} = [", f"{rows}];"]
    path.write_text("\n".join([*lines, ""]))
    return path
