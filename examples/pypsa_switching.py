"""Switch a small PyPSA network over three hours, and confirm the result with PyPSA's power flow."""

import pandas as pd
import pypsa

import pp_switching as pps

n = pypsa.Network()
n.set_snapshots(pd.date_range("2030-01-01 16:00", periods=3, freq="h"))
n.add("Carrier", "AC")
n.add("Bus", ["coast", "hills", "city"], v_nom=110.0)
n.add("Line", "coast-hills", bus0="coast", bus1="hills", x=10.0, r=1.0, s_nom=120.0)
n.add("Line", "hills-city", bus0="hills", bus1="city", x=10.0, r=1.0, s_nom=200.0)
n.add("Line", "coast-city", bus0="coast", bus1="city", x=10.0, r=1.0, s_nom=40.0)
n.add("Generator", "wind", bus="coast", p_nom=300.0, marginal_cost=10.0)
n.add("Generator", "gas", bus="city", p_nom=300.0, marginal_cost=50.0)
n.add("StorageUnit", "battery", bus="city", p_nom=20.0, max_hours=2.0, efficiency_store=0.9)
n.add("Load", "city", bus="city", p_set=pd.Series([80.0, 170.0, 150.0], index=n.snapshots))

result = pps.run_ots(n, max_open=1)
print(result)
print("\nLine status (1 is closed)", n.lines_t.status, sep="\n")
print("\nPrices per MWh", n.buses_t.marginal_price.round(2), sep="\n")
print("\nSettlement", result.settlement.round(2).to_string(), sep="\n")

switched = n.copy()
pps.apply(switched, result, dispatch=True)
switched.lpf()
difference = (switched.lines_t.p0 - n.lines_t.p0).abs().max().max()
print(f"\nPyPSA's linear power flow repeats the flows to within {difference:.6f} MW.")
