"""Open up to two lines of the 118-bus case, then let pandapower's own power flow confirm the result."""

import pandapower as pp

import pp_switching as pps

net = pps.cases.ieee118_congested()
result = pps.run_ots(net, max_open=2, time_limit=10)
print(result)
print("\nOpened:", ", ".join(net.line.name[net.res_line.opened]))

lines = net.res_line.join(net.line.name)
print("\nLines at their limit:")
print(lines.loc[lines.flowgate_price > 1e-6, ["name", "p_from_mw", "flowgate_price", "congestion_rent"]])
print(f"\nLMPs run from {net.res_bus.lam_p.min():.2f} to {net.res_bus.lam_p.max():.2f} per MWh.")

planned = net.res_line.p_from_mw.copy()
pps.apply(net, result)
pp.rundcpp(net)
difference = (net.res_line.p_from_mw - planned).abs().max()
print(f"The power flow differs from the plan by at most {difference:.1e} MW.")
