"""An install from git, and the Dockerfile, which no test can build.

The wheel is tested with the airfoil, whose compiled forms it needs.
"""

import re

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
    # A user given by --user installs plugins, and the kernels in the image run on any processor.
    assert place("RUN", "chmod -R a+rwX /opt/fdrom/venv") and place("ENV", "FDROM_PORTABLE=1") < place(*order[-1])
    (tmp_path / "steps.sh").write_text("\n".join(value for name, value in steps if name == "RUN"))
    run(["shellcheck", "--shell=bash", "steps.sh"], tmp_path)
