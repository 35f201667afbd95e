"""Harvesters who set their effort by trial and error, after Joshi and Gadgil (1991)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from impulsive import Every, Jump, System, When
from impulsive.models._refugium import Laws, Refugium, grow_and_take

State = dict[str, Array]
Rule = Callable[[Array, Array, Array, Any], Array]


def _keep_or_reverse(change: Array, D: Array, B: Array, p: Any) -> Array:
    return jnp.where(change > 0, p["x"] * D, -p["x"] * D)


def _follow_slope(change: Array, D: Array, B: Array, p: Any) -> Array:
    slope = jnp.where(D == 0, 0, change / jnp.where(D == 0, 1, D))
    return jnp.clip(p["gain"] * slope, -p["cap"], p["cap"])


@lru_cache(maxsize=64)
def _jumps(laws: Laws, rule: Rule, compare: str) -> list[Jump]:
    is_own_rule = rule not in (_keep_or_reverse, _follow_slope)

    def step(y: State, p: Any) -> tuple[Array, Array]:
        now, cycle = y["clock"] + 0.5, y["U"] + y["V"]
        is_open = now - cycle * jnp.floor(now / cycle) < y["U"]
        return grow_and_take(laws, y["B"], jnp.where(is_open, y["E"], 0), y["alpha"], p)

    def harvest(t: Array, y: State, p: Any) -> State:
        B, H = step(y, p)
        cycle, cycles_compared = y["U"] + y["V"], p["wait"] if compare == "mean" else 1
        counts = y["clock"] + 0.5 > (p["wait"] - cycles_compared) * cycle
        tally = y["tally"] + jnp.where(counts, H / (cycles_compared * cycle), 0)
        return y | {"B": B, "tally": tally, "clock": y["clock"] + 1}

    def waited(t: Array, y: State, p: Any) -> Array:
        return y["clock"] + 0.5 - p["wait"] * (y["U"] + y["V"])

    def decide(t: Array, y: State, p: Any) -> State:
        change, is_untried = y["tally"] - y["H"], y["untried"] > 0.5
        noticed = (jnp.abs(change) >= p["dead_band"]) & (change != 0)
        if is_own_rule:
            noticed |= p["dead_band"] == 0
        D = jnp.where(noticed & ~is_untried, rule(change, y["D"], y["B"], p), y["D"])
        moves = {
            "E": D,
            "alpha": p["z"] * D,
            "U": p["dU"] * jnp.sign(D),
            "V": p["dV"] * jnp.sign(D),
        }
        new = {name: y[name] + move for name, move in moves.items()}
        # Steps that cancel leave rounding behind, which must not count as leaving the range.
        possible = (new["E"] > -1e-12) & (jnp.abs(new["alpha"] - 0.5) < 0.5 + 1e-12)
        possible &= (new["U"] > 0.5) & (new["V"] > -0.5)
        moving, refused = (noticed | is_untried) & possible, (noticed | is_untried) & ~possible
        new |= {"E": jnp.where(new["E"] < 0, 0, new["E"]), "alpha": jnp.clip(new["alpha"], 0, 1)}
        new = {name: jnp.where(moving, value, y[name]) for name, value in new.items()}
        # The harvest says nothing of a move that was not made, so the opposite one is tried next.
        # A rule of the user's own has chosen its move, perhaps from the stock, and is asked again.
        untried = refused & (is_untried | (not is_own_rule))
        new |= {"D": jnp.where(refused, -D, D), "untried": jnp.where(untried, 1.0, 0.0)}
        return y | new | {"H": y["tally"], "tally": jnp.zeros(()), "clock": jnp.zeros(())}

    return [
        Jump(Every(1), harvest, payoff=lambda t, y, p: step(y, p)[1], name="harvest"),
        Jump(When(waited, direction=1), decide, name="decision"),
    ]


class TrialAndError(System):
    """A `Refugium` whose harvesters change their effort by D, and see whether the harvest rises.

    If it rose, D becomes x D; if it fell, -x D. Solve it from `start()`. The state is a dict of the
    stock `B`, the present `E`, `alpha`, `U`, `V` and `D`, the harvest `H` that the last decision
    compared, and three counters. The jumps are named "harvest" and "decision". A move that would
    take anything out of its range is not made, and reverses D.

    Parameters
    ----------
    stock : Refugium
        Its parameters become this system's; its E, alpha and season are those to start from.
    D, x : float
        The first change of effort, and the factor on each next one.
    wait : int
        How many steps each effort is held; with closed seasons, how many cycles.
    compare : {"last", "mean"}
        Judge by the last step or cycle of the wait, or by the mean over all of it.
    dead_band : float
        Make no change if the harvest moved by less than this.
    z : float
        Move alpha by z D along with the effort.
    dU, dV : int
        Move the open and closed seasons by these many steps when effort rises, and back when it
        falls.
    gain, cap : float, optional
        Instead of using x, step by gain x (change in H)/(change in E), and by at most `cap`.
    rule : function of `(change_in_H, D, B, p)`, optional
        Your own rule, which returns the next D.
    """

    ranges: ClassVar = Refugium.ranges | {
        "E": "[0, inf)",
        "D": "(-inf, inf)",
        "x": "(0, inf)",
        "wait": "[1, inf)",
        "dead_band": "[0, inf)",
        "gain": "(0, inf)",
        "cap": "(0, inf]",
    }
    _laws: Laws

    def __init__(
        self,
        stock: Refugium,
        *,
        D: ArrayLike = 0.01,
        x: ArrayLike = 1.0,
        wait: int = 1,
        compare: str = "last",
        dead_band: ArrayLike = 0.0,
        z: ArrayLike = 0.0,
        dU: int = 0,
        dV: int = 0,
        gain: ArrayLike | None = None,
        cap: ArrayLike = float("inf"),
        rule: Rule | None = None,
    ) -> None:
        if not isinstance(stock, Refugium):
            raise TypeError(f"stock must be a Refugium(r, E, alpha), not {type(stock).__name__}.")
        if compare not in ("last", "mean"):
            raise ValueError(f'compare must be "last" or "mean", not {compare!r}.')
        if gain is not None and rule is not None:
            raise ValueError("Give either gain or your own rule, not both.")
        counts = {"wait": wait, "dU": dU, "dV": dV}
        for name, count in counts.items():
            if isinstance(count, float) and count % 1:
                raise ValueError(f"{name} must be a whole number of steps, not {count}.")
        params = {"U": 1, "V": 0} | stock.params | counts
        params |= {"D": D, "x": x, "dead_band": dead_band, "z": z}
        params |= {} if gain is None else {"gain": gain, "cap": cap}
        rule = rule or (_keep_or_reverse if gain is None else _follow_slope)
        vars(self)["_laws"] = stock._laws
        super().__init__(None, _jumps(stock._laws, rule, compare), params)

    def start(self, B: ArrayLike | None = None) -> State:
        """The state to solve from. `B` defaults to the equilibrium under the starting effort."""
        p, zero = self.params, jnp.zeros(())
        if B is None:
            laws = {"growth": self._laws.growth, "harvest": self._laws.harvest, "g": p.get("g")}
            B = Refugium(p["r"], p["E"], p["alpha"], **laws).stock()
        own = {name: jnp.asarray(p[name]) for name in ("E", "alpha", "U", "V", "D")}
        counters = {"tally": zero, "clock": zero, "untried": zero + 1}
        return {"B": jnp.asarray(B), "H": zero} | own | counters
