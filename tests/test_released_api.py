"""Programs written against a release keep working: its API may grow, and nothing in it may go or change.

Each record in fixtures/released_api is made once, by running this file on that release's code:
`PYTHONPATH=CHECKOUT python tests/test_released_api.py RECORD.json`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import shutil
import sys
import tempfile
from copy import deepcopy
from pathlib import Path
from unittest import mock

import pyarrow.parquet as pq
import pytest

import heliobeam
from heliobeam.cli.main import COMMANDS, command_parser, main

FIXTURES = Path(__file__).parent / "fixtures"
RECORDS = sorted((FIXTURES / "released_api").glob("*.json"))


def functions():
    public = {name: getattr(heliobeam, name) for name in heliobeam.__all__}
    return {
        name: {
            parameter.name: {"kind": parameter.kind.name}
            | ({} if parameter.default is parameter.empty else {"default": repr(parameter.default)})
            for parameter in inspect.signature(value).parameters.values()
        }
        for name, value in public.items()
        if inspect.isfunction(value) or dataclasses.is_dataclass(value)
    }


def classes():
    public = {name: getattr(heliobeam, name) for name in heliobeam.__all__}
    return {
        name: {
            "bases": sorted(base.__name__ for base in value.__mro__ if _is_public(base)),
            "members": sorted(member for member in vars(value) if not member.startswith("_")),
        }
        for name, value in public.items()
        if inspect.isclass(value)
    }


def _is_public(base):
    return base.__module__ == "builtins" or base.__name__ in (*heliobeam.__all__, "IntFlag")


def flags():
    return {
        command: {
            flag: {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "type": getattr(action.type, "__name__", None),
                "choices": action.choices and sorted(action.choices),
                "required": action.required,
            }
            for action in command_parser(command)._actions
            for flag in action.option_strings
        }
        for command in COMMANDS
    }


def flag_bits():
    return {name: int(bit) for name, bit in heliobeam.Flag.__members__.items()}


def exit_statuses():
    def status(*words, outcome=None):
        with mock.patch.dict(vars(heliobeam), run=mock.Mock(side_effect=outcome)):
            try:
                return main(list(words))
            except SystemExit as stop:
                return stop.code

    run = "run", "--input", "a", "--output", "b"
    errors = heliobeam.InputError, heliobeam.HeliobeamError, RuntimeError, KeyboardInterrupt
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return {
            "done": status(*run),
            "--help": status("--help"),
            "--version": status("--version"),
            "no command": status(),
            "missing flag": status("run"),
            "bad value": status(*run, "--band", "red"),
        } | {error.__name__: status(*run, outcome=error) for error in errors}


def outputs():
    """The columns, in order and with their types, and the counts, that each command really gives."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(FIXTURES / "v1", Path(scratch, "v1"))
        with contextlib.chdir(folder):
            return _outputs()


def _outputs():
    site = 40.55, -114.05
    summaries = {
        "run": heliobeam.run("frames", "new/run", end="2024-03-03", keep_images=True),
        "extract": heliobeam.extract("frames", "new/pixels.parquet", end="2024-03-02"),
        "correct": heliobeam.correct("adaptive", "new/correct"),
        "downscale": heliobeam.downscale("downscaled", "coarse.csv", "new/downscale"),
        "assimilate": heliobeam.assimilate("streamed", "sensors.csv", "new/assimilate", parameters="tuned"),
        "export": heliobeam.export("new/run", "new/site.csv", format="csv", site=site),
    }
    tables = {"/".join(path.parts[1:3]): path for path in Path("new").glob("*/*/**/*.parquet")}
    tables = {name: path for name, path in tables.items() if not name.endswith("/state")}
    columns = {
        name: [f"{field.name}: {field.type}" for field in pq.read_schema(path)]
        for name, path in sorted((tables | {"extract": "new/pixels.parquet"}).items())
    }
    lines = Path("new/site.csv").read_text().splitlines()
    columns["export"] = next(line for line in lines if not line.startswith("#")).split(",")
    columns["read_site"] = list(heliobeam.read_site("new/run", site))
    variables = heliobeam.open_dataset("new/run").data_vars
    columns["open_dataset"] = [f"{name}{values.dims}: {values.dtype}" for name, values in variables.items()]
    return {"columns": columns, "counts": {name: sorted(done.counts) for name, done in summaries.items()}}


PARTS = {part.__name__: part for part in (functions, classes, flags, flag_bits, exit_statuses, outputs)}


def breaks(part, then, now):
    """Each way in which a program written against `then` could fail with `now`."""
    found = list(_lost(part, then, now))
    for name in then.keys() & now.keys():
        old, new = then[name], now[name]
        if part == "functions":
            positional = [key for key in old if old[key]["kind"] != "KEYWORD_ONLY"]
            if list(new)[: len(positional)] != positional or not _in_order(old, new):
                found.append(f"{name}: its parameters have moved")
            needed = [key for key in new.keys() - old if not new[key]["kind"].startswith("VAR_")]
            found += [f"{name}: {key} is new and required" for key in needed if "default" not in new[key]]
        if part == "flags":
            found += [
                f"{name}: {key} is new and required" for key in new.keys() - old if new[key]["required"]
            ]
    return found


def _lost(where, then, now):
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from _lost(f"{where}.{key}", value, now[key]) if key in now else [f"{where}.{key} is gone"]
    elif where.endswith(".nargs") and (then, now) == (None, "+"):
        return  # one value is still taken, and no command has a positional argument for the flag to swallow
    elif where.endswith((".choices", "export.--year.type")) and now is None:
        return  # the flag now takes any value, and the function checks it
    elif where.endswith(".required") and not now:
        return  # a flag that had to be given still can be
    elif not (_in_order(then, now) if isinstance(then, list) and isinstance(now, list) else then == now):
        yield f"{where} was {then}, and is {now}"


def _in_order(some, every):
    return [item for item in every if item in some] == list(some)


def test_there_is_a_release_to_check():
    assert RECORDS


@pytest.mark.parametrize("part", PARTS)
def test_nothing_that_was_released_has_gone_or_changed(part):
    now = PARTS[part]()
    for record in RECORDS:
        assert breaks(part, json.loads(record.read_text())[part], now) == [], record.name


OPTIONAL = {"kind": "KEYWORD_ONLY", "default": "None"}


@pytest.mark.parametrize(
    ("part", "change", "is_allowed"),
    [
        ("functions", lambda api: api["run"].update(new=OPTIONAL), True),
        ("functions", lambda api: api["run"].update(new={"kind": "KEYWORD_ONLY"}), False),
        ("functions", lambda api: api.update(run={"new": OPTIONAL} | api["run"]), False),
        ("functions", lambda api: api["run"]["model"].update(default="'dlr'"), False),
        ("functions", lambda api: api["run"]["output"].update(kind="KEYWORD_ONLY"), False),
        ("functions", lambda api: api.pop("report"), False),
        ("flags", lambda api: api["run"]["--model"]["choices"].append("new"), True),
        ("flags", lambda api: api["run"]["--model"]["choices"].pop(), False),
        ("flags", lambda api: api["run"]["--snow"].update(nargs=None), False),
        ("flags", lambda api: api["run"].update({"--new": {"required": True}}), False),
        ("outputs", lambda api: api["columns"]["run/hourly"].append("new: float"), True),
        ("outputs", lambda api: api["columns"]["run/hourly"].reverse(), False),
    ],
)
def test_only_additions_pass(part, change, is_allowed):
    then = json.loads(RECORDS[0].read_text())[part]
    change(now := deepcopy(then))
    assert (breaks(part, then, now) == []) == is_allowed


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({name: part() for name, part in PARTS.items()}, indent=1) + "\n")
