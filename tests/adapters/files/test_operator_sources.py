"""Grid operators' files as they arrive: packed, re-saved, incomplete, damaged or too large."""

import gzip
import io
import os
import subprocess
import sys
import zipfile

import pytest
from operator_files import export, node_breaker_network, pandapower_flows, pypowsybl, ucte_network

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def write(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """One network's file, by format."""
    folder = tmp_path_factory.mktemp("exports")
    kinds = ("XIIDM", "JIIDM", "CGMES", "PSS/E", "UCTE")
    return {kind: export(ucte_network(), folder, kind).read_bytes() for kind in kinds}


@pytest.fixture(scope="module")
def profiles(files):
    with zipfile.ZipFile(io.BytesIO(files["CGMES"])) as archive:
        return {name.rpartition("_")[2][:-4]: archive.read(name) for name in archive.namelist()}


def assert_is_the_grid(path, **options):
    net = pps.read_network(path, **options)
    assert pandapower_flows(net)["FBRAVO11 FDELTA12 1"] == pytest.approx(100)
    return net


@pytest.mark.slow
def test_cgmes_as_a_folder_and_as_a_zip_of_zips(profiles, tmp_path):
    (folder := tmp_path / "model").mkdir()
    for number, content in enumerate(profiles.values()):
        write(folder, f"{number}.XML", b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n"))
    inner = {f"../{kind}.zip": zipped({f"/{kind}.xml": content}) for kind, content in profiles.items()}
    nested = write(tmp_path, "MODEL.ZIP", zipped(inner | {"__MACOSX/._EQ.xml": b"\0", "notes.txt": b"notes"}))
    before = sorted(tmp_path.rglob("*"))
    assert (
        assert_is_the_grid(folder)["origin_format"] == assert_is_the_grid(nested)["origin_format"] == "CGMES"
    )
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "change"),
    [
        ("XIIDM", "GRID.XML", lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n")),
        ("XIIDM", "grid.xiidm.gz", gzip.compress),
        ("JIIDM", "grid.json", bytes),
        ("UCTE", "GRID.UCTE", lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n")),
        ("UCTE", "grid.zip", lambda text: zipped({"a/grid.uct": text})),
    ],
)
def test_a_file_as_people_save_it(files, kind, name, change, tmp_path):
    assert_is_the_grid(write(tmp_path, name, change(files[kind])))


def test_a_ucte_name_in_a_code_page_shifts_no_column(files, tmp_path):
    content = files["UCTE"].replace(b"FDELTA12      ", "FDELTA12 Łódź ".encode("cp1250"))
    path, line = write(tmp_path, "grid.uct", content), 1 + content.partition(b"\xa3")[0].count(b"\n")
    with pytest.raises(pps.InputError, match=f'line {line} does not decode.*"cp1250"'):
        pps.read_network(path)
    assert_is_the_grid(path, encoding="cp1250")


def test_xml_declares_its_encoding(files, tmp_path):
    text = files["XIIDM"].decode().replace("FDELTA12", "Łódź")
    with pytest.raises(pps.InputError, match=r'line \d+.*encoding="windows-1250"'):
        pps.read_network(write(tmp_path, "wrong.xiidm", text.encode("cp1250")))
    declared = text.replace("UTF-8", "windows-1250").encode("cp1250")
    assert "Łódź" in pps.read_network(write(tmp_path, "right.xiidm", declared)).bus.to_csv()


@pytest.mark.parametrize(
    ("kind", "name"),
    [("XIIDM", "a.xiidm"), ("JIIDM", "a.jiidm"), ("CGMES", "a.zip"), ("PSS/E", "a.raw"), ("UCTE", "a.uct")],
)
def test_a_damaged_file_is_refused(files, kind, name, tmp_path):
    whole = files[kind]
    for content in (whole[: len(whole) // 2], b"", b" \n", b"some words\n", b"<a/>", bytes(range(256))):
        with pytest.raises(pps.InputError, match=name):
            pps.read_network(write(tmp_path, name, content))


def test_a_ucte_file_that_ends_within_a_record_is_refused(files, tmp_path):
    content = files["UCTE"][: files["UCTE"].index(b"##T") - 20]
    with pytest.raises(pps.InputError, match="cut short"):
        pps.read_network(write(tmp_path, "grid.uct", content))


@pytest.mark.parametrize("missing", ["EQ", "SSH", "TP"])
def test_a_missing_profile_is_named(profiles, missing, tmp_path):
    rest = {f"{kind}.xml": content for kind, content in profiles.items() if kind != missing}
    with pytest.raises(pps.InputError, match=f"lacks the CGMES profile {missing}"):
        pps.read_network(write(tmp_path, "grid.zip", zipped(rest)))


def test_a_missing_boundary_set_is_named(tmp_path):
    with pytest.raises(pps.InputError, match="boundary set is missing"):
        pps.read_network(export(pypowsybl.network.create_micro_grid_nl_network(), tmp_path, "CGMES"))


def test_two_networks_or_two_hours_are_refused(files, profiles, tmp_path):
    with pytest.raises(pps.InputError, match="several networks"):
        pps.read_network(write(tmp_path, "a.zip", zipped({"a.uct": files["UCTE"], "b.xml": files["XIIDM"]})))
    hours = {f"{kind}.xml": content for kind, content in profiles.items()}
    hours["later.xml"] = profiles["SSH"].replace(b">750<", b">700<")
    with pytest.raises(pps.InputError, match="several SSH files"):
        pps.read_network(write(tmp_path, "a.zip", zipped(hours)))


@pytest.mark.parametrize("version", ["16", "100"])
def test_the_places_in_a_gl_file_are_read(version, tmp_path):
    packed = node_breaker_network().save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version})
    with zipfile.ZipFile(packed) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["places.xml"] = """<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
  xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"
  xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">
<md:FullModel rdf:about="urn:uuid:places">
<md:Model.profile>http://entsoe.eu/CIM/GeographicalLocation/2/1</md:Model.profile></md:FullModel>
<cim:CoordinateSystem rdf:ID="_system"><cim:IdentifiedObject.name>WGS84</cim:IdentifiedObject.name>
<cim:CoordinateSystem.crsUrn>urn:ogc:def:crs:EPSG::4326</cim:CoordinateSystem.crsUrn></cim:CoordinateSystem>
<cim:Location rdf:ID="_place"><cim:Location.CoordinateSystem rdf:resource="#_system"/>
<cim:Location.PowerSystemResources rdf:resource="#_hub+station"/></cim:Location>
<cim:PositionPoint rdf:ID="_point"><cim:PositionPoint.Location rdf:resource="#_place"/>
<cim:PositionPoint.xPosition>4.5</cim:PositionPoint.xPosition>
<cim:PositionPoint.yPosition>50.5</cim:PositionPoint.yPosition></cim:PositionPoint>
</rdf:RDF>"""
    if version == "100":
        parts["places.xml"] = (
            parts["places.xml"]
            .replace("2013/CIM-schema-cim16", "CIM100")
            .replace(
                "entsoe.eu/CIM/GeographicalLocation/2/1", "iec.ch/TC57/ns/CIM/GeographicalLocation-EU/3.0"
            )
        )
    net = pps.read_network(write(tmp_path, "placed.zip", zipped(parts)))
    assert sorted(net.load["p_mw"]) == [100, 600]
    assert "[4.5, 50.5]" in net.bus.set_index("name").at["hub busbar 1", "geo"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_that_names_another_file_is_refused(files, encoding, tmp_path):
    other = write(tmp_path, "other.txt", b"text")
    doctype = f'<!DOCTYPE network [<!ENTITY other SYSTEM "{other.as_uri()}">]>'
    text = doctype + files["XIIDM"].decode().partition("?>")[2]
    with pytest.raises(pps.InputError, match="has a DOCTYPE"):
        pps.read_network(write(tmp_path, "grid.zip", zipped({"grid.xiidm": text.encode(encoding)})))


def test_archives_stay_within_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr("pp_switching.adapters.files.powsybl.unpacking.SIZE_LIMIT", 10**6)
    half = zipped({"part.xml": b" " * 600_000})
    with pytest.raises(pps.InputError, match="limit of 1 MB when it is unpacked"):
        pps.read_network(write(tmp_path, "grid.zip", zipped({"a.zip": half, "b.zip": half})))
    with pytest.raises(pps.InputError, match="limit of 1 MB when it is unpacked"):
        pps.read_network(write(tmp_path, "grid.xml.gz", gzip.compress(b" " * 2_000_000)))
    for _ in range(5):
        half = zipped({"inner.zip": half})
    with pytest.raises(pps.InputError, match="more than 4 deep"):
        pps.read_network(write(tmp_path, "grid.zip", half))


def test_a_detailed_dc_grid_is_refused(tmp_path):
    with pytest.raises(pps.InputError, match="detailed model of a DC grid"):
        pps.read_network(export(pypowsybl.network.create_ac_dc_monopolar_network(), tmp_path))


def test_the_missing_extra_is_named(files, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(pps.InputError, match=r"pp_switching\[powsybl\]"):
        pps.read_network(write(tmp_path, "grid.uct", files["UCTE"]))


@pytest.mark.slow
def test_reading_prints_nothing_and_ignores_the_users_settings(tmp_path):
    path = export(node_breaker_network(), tmp_path, "CGMES")
    (settings := tmp_path / ".itools").mkdir()
    (settings / "config.yml").write_text(
        "import-export-parameters-default-value:\n"
        "  iidm.import.cgmes.import-node-breaker-as-bus-breaker: true\n"
    )
    script = "import sys, pp_switching as pps; assert pps.read_network(sys.argv[1]).bus.origin_id.hasnans"
    environment = os.environ | {"HOME": str(tmp_path), "POWSYBL_CONFIG_DIRS": str(settings)}
    run = subprocess.run(
        [sys.executable, "-c", script, path], env=environment, capture_output=True, check=False
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
