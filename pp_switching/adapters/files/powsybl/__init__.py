"""Grid operators' files, which pypowsybl parses: CGMES, UCTE-DEF, PSS/E RAW and XIIDM."""
