"""The guard sees the limits of a container."""

import pytest

import spatialpyro as spp
from spatialpyro.linalg import memory


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/7", "jobs/memory.max"), ("4:cpu,memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes")],
)
def test_a_control_groups_limit_refuses_what_the_machine_could_hold(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**20}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    memory.require_memory(2**19, "A small job", "")
    with pytest.raises(spp.SpatialError, match=r"A large job would take .* this container"):
        memory.require_memory(2**21, "A large job", "")
