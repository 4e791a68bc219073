"""An install from git, `make image`, and the Dockerfile, which takes too long to build in a test.

The wheel is tested with the airfoil, whose compiled forms it needs.
"""

import re
import shutil

import pytest
from dockerfile_parse import DockerfileParser

import fdrom
from installs import run_installed, source_copy
from processes import ROOT, run


def test_an_install_from_git_runs_a_plugin(tmp_path):
    source, author = source_copy(tmp_path), ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        run(["git", *command], source)
    run_installed(f"git+file://{source}", ["run", "heat", "--set", "refine=0", "--out", "out"], tmp_path)
    assert fdrom.load(tmp_path / "out").converged and "state.png" in (tmp_path / "out" / "report.html").read_text()


def test_the_dockerfile_is_sound(tmp_path):
    with (ROOT / "docker" / "Dockerfile").open("rb") as file:
        steps = [
            (s["instruction"], s["value"])
            for s in DockerfileParser(fileobj=file).structure
            if s["instruction"] != "COMMENT"
        ]

    def place(instruction, text):
        (index,) = [i for i, (name, value) in enumerate(steps) if name == instruction and text in value]
        return index

    assert steps[1] == ("FROM", "${BASE}") and place("ARG", "BASE=") == 0
    order = [
        ("RUN", "install.sh system"),
        ("USER", "fdrom"),
        ("RUN", "install.sh stack"),
        ("COPY", " . "),
        ("RUN", "install.sh env"),
        ("RUN", "fdrom run airfoil"),
    ]
    assert sorted(order, key=lambda step: place(*step)) == order
    assert [value for name, value in steps if name in ("USER", "WORKDIR", "ENTRYPOINT")] == [
        "fdrom",
        "/data",
        '["fdrom"]',
    ]
    assert all((ROOT / re.sub(r"--\S+ ", "", value).split()[0]).exists() for name, value in steps if name == "COPY")
    # A user given by --user reads the source and installs plugins, and the kernels in the image run on any processor.
    assert place("RUN", "chmod -R a+rX /opt/fdrom/source") > place("COPY", " . ")
    assert place("RUN", "chmod -R a+rwX /opt/fdrom/venv") and place("ENV", "FDROM_PORTABLE=1") < place(*order[-1])
    (tmp_path / "steps.sh").write_text("\n".join(value for name, value in steps if name == "RUN"))
    run(["shellcheck", "--shell=bash", "steps.sh"], tmp_path)


def make_image(folder, engines, *settings, status=0):
    """With none but these engines on the path. Each answers `info` with its status, and shows any other call."""
    for name in ("make", "bash", "dirname"):
        (folder / name).symlink_to(shutil.which(name))
    for name, answer in engines.items():
        (folder / name).write_text(f'#!/bin/sh\n[ "$1" = info ] && exit {answer}\necho "{name} $* in $PWD"\n')
        (folder / name).chmod(0o755)
    return run(["make", "-C", ROOT, "image", *settings], folder, status, env={"PATH": str(folder), "BASE": "stray"})


@pytest.mark.parametrize(
    ("engines", "settings", "call"),
    [
        ({"docker": 0, "podman": 0, "buildah": 0}, [], "docker build -f docker/Dockerfile -t fdrom ."),
        ({"docker": 1, "podman": 0, "buildah": 0}, [], "podman build -f docker/Dockerfile -t fdrom ."),
        ({"buildah": 0}, ["BASE=mine:1"], "buildah build -f docker/Dockerfile -t fdrom --build-arg BASE=mine:1 ."),
        ({"docker": 0, "buildah": 0}, ["ENGINE=buildah"], "buildah build -f docker/Dockerfile -t fdrom ."),
    ],
)
def test_make_image_takes_the_named_engine_or_the_first_that_works(tmp_path, engines, settings, call):
    assert f"{call} in {ROOT.resolve()}" in make_image(tmp_path, engines, *settings)


@pytest.mark.parametrize(
    ("engines", "settings", "cause"),
    [
        ({}, [], "this needs Docker, Podman or buildah"),
        ({"docker": 1}, [], "'docker info' fails"),
        ({"docker": 0}, ["ENGINE=podman"], "podman is not installed"),
    ],
)
def test_make_image_says_why_it_has_no_engine(tmp_path, engines, settings, cause):
    assert cause in make_image(tmp_path, engines, *settings, status=2)
