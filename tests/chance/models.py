from impulsive import AtRate, Every, Jump, System

births_and_deaths = System(
    None,
    [
        Jump(AtRate(lambda t, x, p: p["b"] * x), lambda t, x, p: x + 1),
        Jump(AtRate(lambda t, x, p: 0.5 * x), lambda t, x, p: x - 1),
    ],
    {"b": 1},
)
halved = System(lambda t, x, p: x * (1 - x), Jump(AtRate("L"), lambda t, x, p: x / 2), {"L": 0.5})
pulsed_geometric = System(
    lambda t, x, p: 0.3 * x,
    Jump(Every("T"), lambda t, x, p: 0.8 * x),
    {"s": 0.4, "T": 1},
    noise=lambda t, x, p: p["s"] * x,
)
