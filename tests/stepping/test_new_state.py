"""A kind of state that the library knows nothing of runs, grows, resumes, and is exported and drawn."""

import ast
import graphlib
from pathlib import Path
from typing import ClassVar

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close

import jaxvortex as jv
from jaxvortex.base.buffer import VECTOR, Buffer
from jaxvortex.base.demands import Summed
from jaxvortex.filaments.curve import curve_through
from jaxvortex.flow.discretisation import Discretisation
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.state.base import Backdrop, State
from jaxvortex.state.elements import Compound
from jaxvortex.state.meshes import Mesh, live_rows


class Dye(Buffer):
    position: jax.Array

    layout: ClassVar = {"position": VECTOR}


@State.savable
class Streak(Compound):
    """Vortons, and dye that the flow carries. Each step lets out one more drop at (1, 0, 0)."""

    vortons: jv.Vortons
    dye: Dye

    @property
    def elements(self):
        return self.vortons

    @property
    def buffers(self):
        return {"capacity": self.vortons, "dye_capacity": self.dye}

    def resize(self, capacity=None, *, dye_capacity=None):
        return Streak(self.vortons.resize(capacity or self.vortons.capacity), self.dye.resize(dye_capacity))

    def motion(self, of_elements, flow):
        def derivative(y, time):
            rates, demands = of_elements.derivative(y[0], time)
            speed, more = velocity_at(of_elements.state_at(y[0]), flow.at(time), y[1])
            return Summed((rates, self.dye.masked(speed)), demands + more)

        return of_elements._replace(
            start=(of_elements.start, self.dye.position),
            derivative=derivative,
            rates=lambda slope: slope[0],
            state_at=lambda y: Streak(of_elements.state_at(y[0]), self.dye.replace(position=y[1])),
        )

    def after_motion(self, moved, step):
        dye = moved.dye.extended({"position": jnp.zeros_like(moved.dye.position).at[:, 0].set(1)}, 1)
        demand = jv.Demand("dyeing", "drops", moved.dye.count + 1, dye.capacity, "dye_capacity")
        return jv.Outcome(Streak(moved.vortons, dye), (demand,))

    def stored(self):
        return {"vortons": self.vortons, "dye": self.dye}

    @classmethod
    def restored(cls, record):
        return cls(record.part("vortons").buffer(jv.Vortons), record.part("dye").buffer(Dye))

    def mesh(self):
        points = live_rows(self.dye)["position"]
        return Mesh(points, np.arange(len(points))[:, None], {}, {})

    def backdrop(self):
        points = live_rows(self.dye)["position"]
        return [Backdrop(np.stack([points[:-1], points[1:]], axis=1), 0.5, 1)]


def test_a_new_kind_of_state_needs_no_change_to_the_library(tmp_path):
    """The vorton turns the dye about the z axis at one radian in unit time."""
    start = Streak(jv.Vortons([[0, 0, 0]], [[0, 0, 4 * np.pi]]), Dye(jnp.int32(0), jnp.zeros((3, 3))))
    for steps in (4, 6):
        final = jv.run(start, jv.Flow(jv.cores.Singular()), dt=0.02, steps=steps, checkpoint=tmp_path / "run.h5").final
    angle = 0.02 * np.arange(5, -1, -1)
    expected = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    assert_close(final.dye.position, expected, 1e-8)
    np.testing.assert_array_equal(jv.load(tmp_path / "run.h5").dye.position, final.dye.position)
    with h5py.File(jv.write_vtk(tmp_path / "streak.vtkhdf", final)) as file:
        assert_close(file["VTKHDF/Points"], expected, 1e-8)
    drawn = jv.plot.state(final, view="plan").collections[0].get_segments()
    assert_close([line[0] for line in drawn], expected[:-1, :2], 1e-8)
    assert_close(jv.velocity(final, jv.Flow(jv.cores.Singular()), [[2, 0, 0]]), [[0, 0.25, 0]], 1e-12)
    with pytest.raises(TypeError, match=r"Pass state\.vortons"):
        jv.centroid(final)


class LocalInduction(jv.cores.Singular, Discretisation):
    """A model of filaments from outside the package: each node moves by its own curvature, and by nothing else."""

    logarithm: float

    needs_closed_loops: ClassVar = True

    def curve(self, segments):
        return curve_through(segments)

    def motion(self, segments, flow, usual):
        def derivative(nodes, time):
            speed = self.curve(usual.state_at(nodes)).turning * segments.circulation[:, None] / (4 * np.pi)
            return Summed(jnp.zeros_like(nodes).at[: len(speed)].set(self.logarithm * speed), ())

        return usual._replace(derivative=derivative)


def test_a_new_model_of_filaments_is_one_class():
    flow, ring = jv.Flow(LocalInduction(5.0)), jv.segment_ring(2.0, 3.0, 24, core_radius=1e-3, capacity=48)
    final = jv.simulate(ring, flow, dt=0.01, steps=2, operators=[jv.Split(0.3)]).final
    assert final.count == 48
    assert_close(final.base[:, 2], np.full(48, 0.02 * 5 * 3 / (4 * np.pi * 2)), 1e-4)
    assert_close(jnp.hypot(*final.base[:, :2].T), np.full(48, 2.0), 1e-5)  # On the circle, and not on its chords.
    assert jv.length(final, flow) == pytest.approx(4 * np.pi, rel=1e-5)
    with pytest.raises(ValueError, match="LocalInduction needs them closed"):
        jv.RemoveHairpins(0.1, 0.1, reference_radius=1e-3)(ring, flow)


LAYERS = [
    "jax_tools",
    "summation",
    "base",
    "state",
    "surfaces",
    "flow",
    "diagnostics",
    "operators",
    "stepping",
    "filaments",
    "bodies",
    "boundary_layers wings tracers linearisation",
    "io",
    "running",
    "plot calibration",
    "checking",
    "cli",
]


def test_imports_run_downward():
    height = {folder: k for k, layer in enumerate(LAYERS) for folder in layer.split()}
    package = Path(jv.__file__).parent
    for path in package.glob("*/**/*.py"):
        own = path.relative_to(package).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxvortex."):
                assert height[node.module.split(".")[1]] <= height[own], f"{path} imports {node.module}"


def test_the_package_has_no_circle_of_imports():
    """Imports inside functions, and those for the type checker alone, count too."""
    package = Path(jv.__file__).parent
    paths = {path: path.relative_to(package.parent).with_suffix("").parts for path in package.rglob("*.py")}
    modules = {".".join(parts).removesuffix(".__init__"): path for path, parts in paths.items()}

    def imported_by(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in modules else node.module for name in names)

    graphlib.TopologicalSorter({name: set(imported_by(path)) for name, path in modules.items()}).prepare()
