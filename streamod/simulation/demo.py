"""The scenario that `streamod demo` plays."""

from streamod.simulation.scenario import Burn, Satellite, Scenario, Sensor
from streamod.simulation.simulator import Simulation


def demo_scenario() -> Simulation:
    """One orbit of GNSS fixes, with gross errors, no first guess, and a burn that nobody announces."""
    burn = Burn(start_s=1500.0, duration_s=90.0, delta_v_rtn=(0.2, 1.5, -0.4))
    return Simulation(
        Scenario(
            start="2024-03-20T12:00:00Z",
            duration_s=5400.0,
            satellites={"DEMO-1": Satellite(perigee_km=550.0, inclination_deg=97.6, cd=2.6, burns=(burn,))},
            sensors=(Sensor(type="position", sigma=1.5, every_s=2.0, gross_share=0.005),),
        )
    )
