"""Running OLAF, the free wake of OpenFAST 5, by editing the example inputs of its `aerodyn_driver`."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

DENSITY = 1.225


class Turbine(NamedTuple):
    """A rotor of three blades in a uniform wind. The angles are in degrees, and negative for an upwind rotor."""

    blade: Path
    polars: list[Path]
    hub_radius: float
    wind: float
    rpm: float
    cone: float = 0.0
    tilt: float = 0.0


def olaf(turbine: Turbine, openfast: Path, per_turn: int, steps: int) -> tuple[float, float]:
    """The last power and thrust. OLAF's own defaults serve for all else: Euler steps, and a tree of particles."""

    def edited(example: str, **values: object) -> str:
        text = (openfast / "docs/source/user" / example).read_text()
        for key, value in values.items():
            text = re.sub(rf"(?m)^ *\S+( +{key}\b)", lambda found, value=value: f"{value}{found[1]}", text)
        return text

    dt = 60 / turbine.rpm / per_turn
    placing = dict.fromkeys(("Overhang", "Twr2Shft", "BaseMotionType", "BldPitch", "PLExp"), 0)
    placing |= {"HubRad": turbine.hub_radius, "Precone": turbine.cone, "ShftTilt": turbine.tilt}
    timing = {"AnalysisType": 1, "TMax": dt * (steps + 0.5), "DT": dt, "RotSpeed": turbine.rpm}
    files = {"AeroFile": '"aerodyn.dat"', "OutFileFmt": 1}
    air = {"FldDens": DENSITY, "HWindSpeed": turbine.wind}
    driver = edited("aerodyn/examples/ad_driver_example.dvr", **air, **placing, **timing, **files)
    driver = re.sub(r"(?m)^ *4( +NumCases.*\n.*\n.*\n)(.*\n){4}", r"0\1", driver)
    models = {"Wake_Mod": 3, "TwrPotent": 0, "UA_Mod": 0, "OLAFInputFileName": '"olaf.dat"', "BldNd_BladesOut": 0}
    blades = {"ADBlFile": f'"{turbine.blade}"', "NumAFfiles": len(turbine.polars), "NBlOuts": 0}
    primary = edited("aerodyn/examples/ad_primary_example.dat", **blades, **models)
    primary = re.sub(r'(?m)(^"Airfoils/.*\n)+', "".join(f'"{path}" AFNames\n' for path in turbine.polars), primary)
    primary = re.sub(r'(?ms)^"B1N1VDisx.*?(?=^END)', '"RtAeroPwr"\n"RtAeroFxh"\n', primary)
    cores = {"RegDeterMethod": 3, "WakeRegFactor": 0.6, "WingRegFactor": 0.6}
    wake = edited("aerodyn-olaf/ExampleFiles/ExampleFile--OLAF.dat", DTfvw="default", nNWPanels=steps, **cores)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {"turbine.dvr": driver, "aerodyn.dat": primary, "olaf.dat": wake}.items():
            Path(folder, name).write_text(text)
        subprocess.run(["aerodyn_driver", "turbine.dvr"], cwd=folder, check=True, capture_output=True)
        power, thrust = map(float, next(Path(folder).glob("turbine*.out")).read_text().split()[-2:])
    return power, thrust
