"""The manual agrees with itself and with the programs. test_walkthroughs.py runs its longer examples."""

import re
import subprocess

import pytest
from harness import BUILD, PATIENCE, ROOT, Error, pairs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def help_of(program):
    return subprocess.check_output([BUILD / program, "--help"], text=True)


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def transcripts_in(page):
    return re.findall(r"```console\n(?:\$ redis-cli(.*)\n)?((?:.+\n)+?)```", page.read_text())


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_in(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    contents = PAGES[0].read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in contents] == []


@pytest.mark.parametrize("page", [page for page in PAGES if transcripts_in(page)], ids=lambda page: page.name)
def test_redis_cli_prints_what_a_page_shows(server, page):
    for flags, transcript in transcripts_in(page):
        lines = transcript.splitlines()
        typed = "".join(f"{line[2:]}\n" for line in lines if line.startswith("> "))
        printed = subprocess.check_output(["redis-cli", "-p", str(server.port), "--no-raw", *flags.split()],
                                          input=typed, text=True, timeout=PATIENCE)
        slow_command_note = re.compile(r"\([\d.]+s\)")
        assert [line.rstrip() for line in printed.splitlines() if not slow_command_note.fullmatch(line)] == [
            line for line in lines if not line.startswith("> ")]


def test_docs_and_help_cover_everything(client):
    manual = (ROOT / "docs/commands.md").read_text()
    for name in client("COMMAND", "LIST"):
        assert name.endswith(b"|help") or re.search(rf"\b{name.decode().split('|')[-1].upper()}\b", manual), name
        if name.endswith(b"|help"):
            assert not isinstance(client(*name.split(b"|")), Error)
    settings = (ROOT / "docs/configuration.md").read_text()
    assert [name for name in pairs(client("CONFIG", "GET", "*")) if f"`{name.decode()}`" not in settings] == []
    snapshot = pairs(pairs(client("COMMAND", "DOCS", "snapshot"))[b"snapshot"])
    assert b"snapshot|restore" in pairs(snapshot[b"subcommands"])


def test_every_command_in_the_manuals_table_exists(client):
    table = (ROOT / "docs/commands.md").read_text().partition("| family |")[2].partition("\n\n")[0]
    documented = {word.lower().encode() for word in re.findall(r"\b[A-Z][A-Z_-]+\b", table)}
    offered = {part for name in client("COMMAND", "LIST") for part in name.split(b"|")}
    assert documented == offered - {b"help"}


def test_the_packaged_configuration_shows_the_defaults():
    defaults = dict(re.findall(r"^  --(\S+) (.*)", help_of("firn-server"), re.MULTILINE))
    shown = re.findall(r"^# ([a-z][a-z-]+) (.*)", (ROOT / "packaging/firn.conf").read_text(), re.MULTILINE)
    shown = {name: value for name, value in shown if name in defaults}
    assert len(shown) > 20 and shown == {name: defaults[name] for name in shown}


def options_in(text):
    return set(re.findall(r"--[a-z][a-z-]+", text.replace("\\-", "-")))


def test_man_pages_name_the_options_that_help_does():
    server, tool = ((ROOT / f"packaging/{name}.1").read_text() for name in ("firn-server", "firn-snapshot"))
    assert options_in(server) <= options_in(help_of("firn-server"))
    assert options_in(tool) - {"--help"} == options_in(help_of("firn-snapshot"))
    assert options_in(tool) - {"--help"} <= options_in((ROOT / "docs/firn-snapshot.md").read_text())
