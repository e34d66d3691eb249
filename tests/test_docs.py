"""The manual says what the code does, and its examples work."""

import ast
import contextlib
import inspect
import pkgutil
import re
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import heliobeam
from heliobeam.cli import main as cli
from heliobeam.models import MODEL_NAMES
from heliobeam.pipelines import demo
from heliobeam.pipelines.runners.runner import beam_parser
from tests.support import manual
from tests.support.manual import PAGES, ROOT, first_column, flags_in, prose, sections, text_of

GUIDES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("tutorial", "commands", "inputs", "outputs", "api", "transforms")),
]
# Those of the benchmarks, of the Flink script and its job server, and of Beam's worker container.
OTHER_PROGRAMS_FLAGS = {
    "--quick",
    "--flink-master",
    "--checkpointing_interval",
    "--shutdown_sources_after_idle_ms",
    "--environment_expiration_millis",
    "--worker_pool",
}


def flags_of(parser):
    return {flag for action in parser._actions for flag in action.option_strings if flag.startswith("--")}


def documented_flags(command):
    """Those in the tables of the command's section, and of the shared sections that name it."""
    parts = sections("docs/commands.md")
    takers = {name: re.match(r"\s*Taken by (.*)", text) for name, text in parts.items()}
    shared = [name for name, by in takers.items() if by and re.search(f"`{command}`|every command", by[1])]
    return flags_in(" ".join(cell for name in (command, *shared) for cell in first_column(parts[name])))


def test_every_command_is_in_the_overview():
    overview = first_column(sections("docs/commands.md")["Commands"])[1:]
    assert overview == [f"[`{name}`](#{name})" for name in cli.COMMANDS]


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_a_command_has_exactly_the_flags_in_its_tables(command):
    assert documented_flags(command) == flags_of(cli.command_parser(command))


@pytest.mark.parametrize("page", PAGES)
def test_every_flag_that_a_page_mentions_exists(page):
    parsers = [*map(cli.command_parser, cli.COMMANDS), cli._top_parser(), beam_parser()]
    assert flags_in(text_of(page)) <= OTHER_PROGRAMS_FLAGS.union(*map(flags_of, parsers))


@pytest.mark.parametrize("page", PAGES)
def test_every_example_command_parses(page):
    """This is all that is done with those that name a bucket or a cluster."""
    for name, *words in manual.commands(text_of(page)):
        if "--config" not in words:
            _, rest = cli.command_parser(name).parse_known_args(cli._glue_negative_values(words))
            assert not beam_parser().parse_known_args(rest)[1], words


def test_the_api_page_lists_exactly_the_public_names():
    assert sorted(sections("docs/api.md", level="###")) == sorted(heliobeam.__all__)


def test_the_api_page_has_the_true_signatures():
    stated = {}
    for language, text, _ in manual.blocks("docs/api.md"):
        if language == "text":
            function = ast.parse(f"def {text.strip().removeprefix('heliobeam.')}: ...").body[0]
            stated[function.name] = f"({ast.unparse(function.args)})"
    functions = [name for name in heliobeam.__all__ if inspect.isfunction(getattr(heliobeam, name))]
    assert stated == {name: bare_signature(getattr(heliobeam, name)) for name in (*functions, "TableFormat")}


def bare_signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters]))


def test_the_flag_bits_are_listed_with_their_values():
    rows = re.findall(r"^\| (\d+) \| `(\w+)` \|", sections("docs/outputs.md")["Flags"], re.MULTILINE)
    assert {name: int(bit) for bit, name in rows} == {flag.name: flag.value for flag in heliobeam.Flag}


def test_every_model_is_described():
    cells = first_column(sections("docs/models.md")["Satellite models"])[1:]
    assert tuple(cell.split("`")[1] for cell in cells) == MODEL_NAMES


def test_the_functions_that_the_models_page_names_exist():
    names = set(re.findall(r"`([a-z_]+(?:\.\w+)+)`", text_of("docs/models.md")))
    assert len(names) > 60
    for name in names:
        pkgutil.resolve_name(f"heliobeam.{name}")


def test_every_make_target_is_described():
    targets = re.search(r"^\.PHONY: (.*)", text_of("Makefile"), re.MULTILINE)[1].split()
    described = first_column(sections("docs/contributing.md")["Make targets"])[1:]
    assert sorted(described) == sorted(f"`make {target}`" for target in targets)


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(text_of(page))):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), link
        assert not anchor or anchor in manual.anchors(target), link


@pytest.mark.parametrize("page", PAGES)
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"`((?:heliobeam|tests|benchmarks|deploy|docs|\.ci)/[\w./-]*)`", text_of(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_links_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in text_of("README.md")] == []


@pytest.fixture(scope="module")
def beside_the_demo(tmp_path_factory):
    """A folder with demo-output in it: the demo's place and first day, but shorter and coarser."""
    folder = tmp_path_factory.mktemp("manual")
    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(folder):
        patch.setattr(demo, "SCENE", replace(demo.SCENE, days=16, snow_day=12))
        patch.setattr(demo, "RESOLUTION", 0.1)
        patch.setattr(demo, "SCANS_AN_HOUR", 1)
        assert cli.main(["demo"]) == 0
    return folder


@pytest.mark.slow
def test_the_examples_that_need_no_network_work(beside_the_demo, monkeypatch, subtests):
    monkeypatch.chdir(beside_the_demo)
    ran = {"demo"}
    for page in GUIDES:
        for language, text, file in manual.blocks(page):
            with subtests.test(page=page, example=text):
                assert language == "sh" or not manual.is_remote([text])
                if file:
                    (beside_the_demo / file).write_text(text, encoding="utf-8")
                elif language == "python":
                    exec(compile(text, page, "exec"), {})
                elif language == "sh":
                    ran.update(run_locally(text))
    assert ran == set(cli.COMMANDS)
    assert_columns_are_described(beside_the_demo / "demo-output")


@pytest.mark.slow
def test_the_example_programs_work(beside_the_demo, tmp_path):
    def example(name, *arguments):
        command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments]
        ran.add(f"{name}.py")
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    images, ran = beside_the_demo / "demo-output" / "input" / "abi", set()
    heliobeam.extract(images, tmp_path / "pixels.csv", site=(40.7, -114))
    heliobeam.run(tmp_path / "pixels.csv", tmp_path / "site")
    mean = f"{heliobeam.read_site(tmp_path / 'site').ghi.mean():.0f}"
    assert f"adaptive: mean GHI {mean} W" in example("model_on_arrays", "pixels.csv", "ghi.png")
    assert (tmp_path / "ghi.png").read_bytes().startswith(b"\x89PNG")
    own, default = re.findall(r"\d+", example("own_model", "pixels.csv"))[:2]
    assert default == mean and int(own) == pytest.approx(int(mean), rel=0.2)
    example("daily_totals", images, "totals.csv")
    heliobeam.run(images, tmp_path / "grid", resolution=0.2)
    rows = pd.read_parquet(tmp_path / "grid" / "hourly")
    expected = rows.groupby(rows.time.dt.date).ghi.mean() * 24 / 1000
    totals = pd.read_csv(tmp_path / "totals.csv").sort_values("day")
    assert list(totals.kwh_per_m2) == pytest.approx(list(expected), abs=0.001)
    assert ran == {path.name for path in (ROOT / "examples").glob("*.py")}


def run_locally(text):
    for words in manual.commands(text):
        if words != ["demo"] and not manual.is_remote(words):
            assert cli.main(words) == 0
            yield words[0]


def assert_columns_are_described(folder):
    parts = sections("docs/outputs.md")
    for heading, stages in {
        "hourly/": ["."],
        "monthly/": ["corrected", "downscaled"],
        "analysis/": ["assimilated"],
    }.items():
        described = set(re.findall(r"`(\w+)`", " ".join(first_column(parts[heading])))) - {"site"}
        assert described == {name for stage in stages for name in pd.read_parquet(folder / stage / heading)}
