function mpc = awkward
% Six buses made up to hold what converters get wrong. Drawn for Müller's test of code pages.
mpc.version = '2';
mpc.baseMVA = 100;

%	bus	type	Pd	Qd	Gs	Bs	area	Vm	Va	kV	zone	Vmax	Vmin
mpc.bus = [
	10	3	0	0	0	0	1	1	5	220	1	1.1	0.9;
	20	2	40	10	2.5	4	1	1	0	220	1	1.1	0.9;
	31	1	150	30	0	0	1	1	0	110	1	1.1	0.9;
	7	1	-12	0	0	0	1	1	0	110	1	1.1	0.9;
	500	1	60	5	0	0	1	1	0	0	1	1.1	0.9;
	99	4	25	0	0	0	1	1	0	110	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	10	100	0	90	-90	1	100	1	300	0;
	20	50	0	90	-90	1	100	1	120	10;
	20	0	0	90	-90	1	100	0	500	0;
	31	20	0	90	-90	1	100	1	200	0;
	500	0	0	0	0	1	100	1	0	-20;
	99	0	0	90	-90	1	100	1	100	0;
];

%	from	to	r	x	b	rateA	rateB	rateC	tap	shift	status	angmin	angmax
mpc.branch = [
	10	20	0.01	0.08	0.02	0	0	0	0	0	1	-360	360;
	10	31	0.002	0.05	0.3	70	0	0	0.97	0	1	-30	30;
	7	20	0.001	0.09	0	120	0	0	1.02	-3	1	-4	1;
	10	7	0.001	0.02	0	400	0	0	0	0	0	-30	30;
	7	31	0.01	0.06	0.01	130	0	0	0	0	1	0	0;
	20	500	0.01	0.15	0.01	110	0	0	0	0	1	-30	30;
	500	31	0	-0.02	0	60	0	0	0	0	1	-30	30;
	31	99	0.01	0.1	0	50	0	0	0	0	1	-30	30;
];

%	model	startup	shutdown	n	figures
mpc.gencost = [
	2	0	0	3	0.01	12	40	0	0	0;
	1	0	0	3	10	500	60	1500	120	3300;
	2	0	0	2	1	999	0	0	0	0;
	2	0	0	2	70	0	0	0	0	0;
	1	0	0	2	-20	-900	0	0	0	0;
	2	0	0	2	1	999	0	0	0	0;
];
