"""The domain file: what it means, how people save and type it, and how a wrong one is refused."""

import re
from ipaddress import ip_address as ip

import pytest
import tomli_w

from bierctl.domain.dump import dump_domain
from bierctl.domain.load import load_domain, parse_domain
from bierctl.domain.model import Flow, Monitor, OamSettings, Router, SubDomain, Treatment
from bierctl.errors import BierctlError

CLEAN = """\
# Zürich is not in yet
version = 1

[[sub-domains]]
id = 0
bsl = 256
encapsulation = "mpls"
label-base = 16000

[routers.ams]
prefix = "192.0.2.1"
bfr-id = 1
addresses = ["198.51.100.1"]
label-base = 17000
edge = ["eth2"]

[routers.fra]
prefix = "2001:db8::2"
bfr-id = 300

[flows.tv1]
group = "232.1.1.1"
source = "203.0.113.5"
from = "ams"
to = ["fra"]
entropy = 7

[monitors.tv1]
flow = "tv1"
interval-ms = 50
multiplier = 3
responders = 8

[oam]
port = 8011
rate-limit = 1000
allow-from = ["ams"]

[agent]
metrics = "127.0.0.1:9811"

[lab]
links = [["ams", "fra"]]
"""


def meaning(data):
    domain = parse_domain(data if isinstance(data, bytes) else data.encode())
    return dump_domain(domain), domain.warnings


def errors(text):
    with pytest.raises(BierctlError) as caught:
        parse_domain(text if isinstance(text, bytes) else text.encode(), "d.toml")
    return str(caught.value).splitlines()


def test_what_the_file_means():
    domain = parse_domain(CLEAN.encode())
    assert domain.sub_domains == {0: SubDomain(0, 256, True, 16000, sets=2)}
    assert domain.routers == {
        "ams": Router("ams", ip("192.0.2.1"), {0: 1}, (ip("198.51.100.1"),), {0: 17000}, ("eth2",)),
        "fra": Router("fra", ip("2001:db8::2"), {0: 300}),
    }
    assert domain.flows == {"tv1": Flow("tv1", ip("232.1.1.1"), ip("203.0.113.5"), "ams", (300,), Treatment(0, 7, 255))}
    assert domain.monitors == {"tv1": Monitor("tv1", "ams", (300,), Treatment(0, 7, 255), 50, 3, 8, "tv1")}
    assert domain.oam == OamSettings(8011, 1000, frozenset(["ams"]), 0x42494552, 62, 59)
    assert (domain.metrics, domain.lab_links) == (("127.0.0.1", 9811), (("ams", "fra"),))


def test_only_routers_are_required():
    domain = parse_domain(b'[routers.a]\nprefix = "192.0.2.1"')
    assert domain.sub_domains == {0: SubDomain(0, 256, True, 16000, 1)}
    assert (domain.metrics, domain.oam.allow_from, domain.routers["a"].bfr_ids) == (("127.0.0.1", 9811), None, {})


def test_a_flows_default_entropy_is_fixed():
    assert parse_domain(CLEAN.replace("entropy = 7", "").encode()).flows["tv1"].treatment.entropy == 483004


def test_the_dump_reads_back_the_same():
    tables, _ = meaning(CLEAN)
    assert meaning(tomli_w.dumps(tables))[0] == tables


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "big-endian with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "CR": CLEAN.replace("\n", "\r"),
    "underscores": re.sub(r"(?<=[a-z])-(?=[a-z])", "_", CLEAN),
    "upper-case keys": re.sub(r"^[a-z-]+(?= =)|(?<=\[)[a-z-]+(?=[.\]])", lambda m: m[0].upper(), CLEAN, flags=re.M),
    "mixed table names": CLEAN.replace("[routers.fra]", "[Routers.fra]"),
    "upper-case values": CLEAN.replace('"mpls"', '"MPLS"').replace('"ams"', '"AMS"').replace('"tv1"', '"TV1"'),
    "quoted numbers": re.sub(r"= (\d+)$", r'= "\1"', CLEAN, flags=re.M),
    "prefix lengths": CLEAN.replace('2.1"', '2.1/32"').replace('::2"', '::2/128"').replace('100.1"', '100.1/24"'),
    "padded values": CLEAN.replace('"192.0.2.1"', '" 192.0.2.1 "').replace("2001:db8", "2001:DB8"),
    "bare values for lists": CLEAN.replace('["eth2"]', '"eth2"').replace('to = ["fra"]', "to = 300"),
    "one sub-domain as a table": CLEAN.replace("[[sub-domains]]", "[sub-domains]"),
    "a table of one": CLEAN.replace("bfr-id = 300", "bfr-id = { 0 = 300 }"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_as_people_save_and_type_it(variant):
    assert VARIANTS[variant] not in (CLEAN, CLEAN.encode())
    assert meaning(VARIANTS[variant]) == meaning(CLEAN)


def test_a_code_page_that_matters_is_pointed_out():
    text = '[routers."zürich"]\nprefix = "192.0.2.1"'
    tables, (warning,) = meaning(text.encode("cp1252"))
    assert tables == meaning(text)[0] and "read as Windows-1252" in warning


SECOND = "\n[[sub-domains]]\nid = 1\nlabel-base = {}\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bfr-id = 300", "bfrid = 300\nbfr-id = 300", "routers.fra.bfrid: unknown key; did you mean 'bfr-id'?"),
        ("[oam]", "[aom]", "aom: unknown key; did you mean 'oam'?"),
        ("bfr-id = 300", "bfr-id = 1", "routers.fra.bfr-id: duplicate: 1 already belongs to 'ams' in sub-domain 0"),
        ("2001:db8::2", "192.0.2.1/32", "routers.fra.prefix: duplicate: 192.0.2.1 already belongs to 'ams'"),
        ("2001:db8::2", "198.51.100.1", "routers.fra.prefix: duplicate: 198.51.100.1 already belongs to 'ams'"),
        ("bfr-id = 300", "bfr-id = 0", "routers.fra.bfr-id: must be 1 to 65535, not 0"),
        ("bfr-id = 300", "bfr-id = 65536", "routers.fra.bfr-id: must be 1 to 65535, not 65536"),
        ("bfr-id = 300", "bfr-id = true", "routers.fra.bfr-id: must be a whole number, not true"),
        ("bfr-id = 300", "bfr-id = 2.5", "routers.fra.bfr-id: must be a whole number, not 2.5"),
        ("bfr-id = 300", "bfr-id = { 4 = 2 }", "routers.fra.bfr-id: sub-domain 4 is not defined"),
        ("bfr-id = 300", "bfr-id = 300\nBFR_ID = 4", "routers.fra.bfr-id: is given twice"),
        ("bsl = 256", "bsl = 100", "sub-domains[0].bsl: must be one of 64, 128, 256, 512, 1024, 2048, 4096, not 100"),
        ('"mpls"', '"gre"', "sub-domains[0].encapsulation: must be 'mpls' or 'ethernet', not 'gre'"),
        ("17000", "15", "routers.ams.label-base: label 15 of sub-domain 0 is reserved"),
        ("16000", "3", "sub-domains.label-base: label 3 of sub-domain 0 is reserved"),
        ("17000", "1048575", "routers.ams.label-base: the last set of sub-domain 0 would get 1048576"),
        (
            "16000\n",
            "16000" + SECOND.format(16001),
            "sub-domains.label-base: labels 16000-16001 of sub-domain 0 and 16001-16002",
        ),
        (
            "16000\n",
            "16000" + SECOND.format(20000),
            "routers.ams.label-base: labels 17000-17001 of sub-domain 0 and 17000-17001",
        ),
        ('"mpls"', '"ethernet"', "routers.ams.label-base: sub-domain 0 is not MPLS"),
        ("232.1.1.1", "10.1.1.1", "flows.tv1.group: 10.1.1.1 is not a multicast address"),
        ("232.1.1.1", "224.0.0.5", "flows.tv1.group: 224.0.0.5 is link-local multicast"),
        ("232.1.1.1", "ff3e::1", "flows.tv1.source: 203.0.113.5 is not of the same IP version"),
        ('to = ["fra"]', 'to = ["fro"]', "flows.tv1.to: unknown router 'fro'; did you mean 'fra'?"),
        ('to = ["fra"]', "to = []", "flows.tv1.to: is required"),
        ('from = "ams"', 'from = "ans"', "flows.tv1.from: unknown router 'ans'; did you mean 'ams'?"),
        ("bfr-id = 1\n", "", "flows.tv1.from: 'ams' has no bfr-id in sub-domain 0"),
        ('flow = "tv1"', 'flow = "tv2"', "monitors.tv1.flow: unknown flow 'tv2'; did you mean 'tv1'?"),
        ('flow = "tv1"', 'flow = "tv1"\nto = "fra"', "monitors.tv1.to: comes from the flow"),
        ('allow-from = ["ams"]', 'allow-from = ["x"]', "oam.allow-from: unknown router 'x'"),
        ('["ams", "fra"]]', '["ams", "ams"]]', "lab.links: a link lists two or more different routers"),
        ("192.0.2.1", "192.0.2.0/24", "routers.ams.prefix: '192.0.2.0/24' is not one address"),
        ("192.0.2.1", "192.0.2", "routers.ams.prefix: '192.0.2' is not an IPv4 or IPv6 address"),
        ('prefix = "192.0.2.1"', "", "routers.ams.prefix: is required"),
        ('"eth2"', '"eth 2"', "routers.ams.edge: 'eth 2' is not an interface name"),
        ("[routers.fra]", '[routers."f\\u001b[2Ja"]', "routers.'f\\x1b[2Ja': a name is 1 to 128 printable characters"),
        ("[routers.fra]", "[routers.AMS]", "routers.AMS: differs from 'ams' only in letter case"),
        ("127.0.0.1:9811", "example:9811", "agent.metrics: must look like"),
        ('"127.0.0.1:9811"', "0x" + "f" * 5000, "agent.metrics: must look like"),
        ("192.0.2.1", "255.255.255.255", "routers.ams.prefix: 255.255.255.255 is not routable"),
        ("version = 1", "version = 2", "version: this bierctl reads version 1, not 2"),
        (
            '"mpls"',
            "\u201cmpls\u201d",
            "not valid TOML: Invalid value (at line 7, column 17): 'encapsulation = “mpls”'; use straight",
        ),
    ],
)
def test_a_wrong_file_names_the_key_and_the_cause(old, new, message):
    assert old in CLEAN
    assert errors(CLEAN.replace(old, new, 1))[0].startswith(f"d.toml: {message}")


@pytest.mark.parametrize("value", ["192.0.2.1", "2001:db8::1", "ams", "[eth0, eth1]"])
def test_a_value_without_quotes(value):
    assert errors(f"key = {value}")[0].endswith("; names and addresses go in quotes")


def test_bfr_id_beyond_the_last_set():
    text = CLEAN.replace("bsl = 256", "bsl = 64")
    assert parse_domain(text.replace("= 300", "= 16384").encode()).sub_domains[0].sets == 256
    assert "routers.fra.bfr-id: 16385 is beyond SI 255" in errors(text.replace("= 300", "= 16385"))[0]


def test_a_bare_number_is_a_bfr_id_and_a_quoted_one_may_be_a_name():
    text = CLEAN + '\n[routers.300]\nprefix = "192.0.2.9"\nbfr-id = 9'
    bfers = [parse_domain(text.replace('["fra"]', to).encode()).flows["tv1"].bfers for to in ("300", '"300"')]
    assert bfers == [(300,), (9,)]


def test_a_monitor_that_allow_from_shuts_out_is_pointed_out():
    _, warnings = meaning(CLEAN.replace('allow-from = ["ams"]', 'allow-from = ["fra"]'))
    assert list(warnings) == ["monitor tv1 will get no replies, as ams is not in allow-from"]


def test_all_errors_come_at_once():
    text = CLEAN.replace("232.1", "10.1").replace("port =", "prot =").replace("17000", "1").replace("= 3\n", "= 0\n")
    keys = [line.split(": ")[1] for line in errors(text)]
    assert keys == ["routers.ams.label-base", "flows.tv1.group", "monitors.tv1.multiplier", "oam.prot"]


def many(table, number, body=""):
    return f"[{table}]\n" + "".join(f"n{n}={{{body}}}\n" for n in range(number))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: many("routers", 131073), "routers: there are 131073, and the limit is 131072"),
        (lambda: CLEAN.split("[flows")[0] + many("flows", 16385), "flows: there are 16385, and the limit is 16384"),
        (
            lambda: CLEAN.split("[monitors")[0] + many("monitors", 4097),
            "monitors: there are 4097, and the limit is 4096",
        ),
        (lambda: CLEAN.split("[monitors")[0] + many("monitors", 513, 'flow="tv1"'), "the limit for one router is 512"),
        (lambda: "[[sub-domains]]\n" * 17, "sub-domains: there are 17, and the limit is 16"),
        (
            lambda: CLEAN.replace('["eth2"]', str([f"e{n}" for n in range(33)])),
            "there are 33 ports, and the limit is 32",
        ),
        (lambda: many("routers", 5000), "stopped after 100 errors"),
        (lambda: "a = " + "[" * 5000, "nested far deeper"),
        (lambda: "a" + ".a" * 100000 + " = 1", "nested far deeper"),
        (lambda: "version = " + "9" * 5000, "not valid TOML"),
        (lambda: "version = 0x" + "f" * 5000, "not a huge number"),
        (lambda: "", "at least one [routers.NAME] table is required"),
        (lambda: b"\xff\xfea", "not valid utf-16"),
    ],
)
def test_input_past_a_limit_is_refused(text, message):
    assert message in "\n".join(errors(text()))


def test_a_file_that_never_ends_is_refused(tmp_path):
    (tmp_path / "endless").symlink_to("/dev/zero")
    with pytest.raises(BierctlError, match="at most 64 MiB"):
        load_domain(tmp_path / "endless")


def test_a_domain_of_65535_routers_loads():
    routers = "".join(f'[routers.r{n}]\nprefix = "10.0.{n >> 8}.{n & 255}"\nbfr-id = {n}\n' for n in range(1, 65536))
    domain = parse_domain((routers + '[flows.all]\ngroup = "232.1.1.1"\nfrom = "r1"\nto = "all"').encode())
    assert (domain.sub_domains[0].sets, len(domain.flows["all"].bfers)) == (256, 65534)
    assert domain.bfers[0][65535].prefix == ip("10.0.255.255")


def test_a_router_knows_itself_by_its_prefix():
    domain = parse_domain(CLEAN.encode())
    assert domain.identify([ip("127.0.0.1"), ip("2001:db8::2"), ip("198.51.100.1")], None).name == "fra"
    assert domain.identify([ip("2001:db8::2")], "AMS").name == "ams"
    for addresses, name, message in (
        ([], None, "--router NAME"),
        (domain.owners, None, "ams and fra"),
        ([], "x", "no such"),
    ):
        with pytest.raises(BierctlError, match=message):
            domain.identify(addresses, name)
