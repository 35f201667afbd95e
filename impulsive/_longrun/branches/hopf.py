"""Where a branch of cycles and one of equilibria meet: arriving there, and leaving."""

import numpy as np

from impulsive._core.system import Jump, System
from impulsive._core.triggers import When
from impulsive._longrun.branches.curve import Curve, Place
from impulsive._longrun.branches.family import Family, Node
from impulsive._longrun.branches.krylov import family_for
from impulsive._longrun.branches.points import Located

_SMALL = 0.02  # of the scale: a cycle that swings less, and shrinks, may be about to vanish
_TRIALS = 30


def amplitude(curve: Curve, node: Node) -> float:
    return float((node.cycle.swing / curve.scale(node)[:-1]).max())


def hopf_ahead(curve: Curve, here: Place) -> list[Place | Located]:
    """The Hopf point that a small cycle is heading for, and the branch's last place; or none."""
    node, scale, family = here.node, curve.scale(here.node), curve.family
    if not 0 < amplitude(curve, node) < _SMALL:
        return []
    centre, turning = (node.cycle.low + node.cycle.high) / 2, 2 * np.pi / node.time_scale
    inward = (centre - node.u[:-1]) / scale[:-1]
    if inward @ (here.tangent / scale)[:-1] <= 0:
        return []
    rest = _critical_rest(curve.at_rest, np.append(centre, node.u[-1]), turning, scale)
    if rest is None or not curve.bounds[0] <= rest.u[-1] <= curve.bounds[1]:
        return []
    # The parameter goes as the square of the cycle's size, so the tangent overshoots twice.
    way, along = (rest.u - node.u) / scale, here.tangent / scale
    reach = way[:-1] @ way[:-1] / (way[:-1] @ along[:-1])
    is_near = 0 < reach < 10 * _SMALL * np.linalg.norm(1 / along[np.abs(along).argmax()])
    if not is_near or abs(way[-1] - reach * along[-1] / 2) > 0.25 * abs(way[-1]) + 1e-9:
        return []
    pair = np.argsort(np.abs(np.abs(rest.spectrum.imag) - turning) + np.abs(rest.spectrum.real))[:2]
    period = family.repeats * 2 * np.pi / abs(rest.spectrum[pair[0]].imag)
    others = np.delete(rest.shown, np.abs(rest.shown[:, None] - rest.spectrum[pair]).argmin(0))
    shown = np.append(1, np.exp(others * period))
    y, payoff = rest.u[:-1], rest.cycle.payoff * period
    last = node.but(
        u=rest.u,
        noise=node.noise,
        margins=node.margins,
        spectrum=node.spectrum,
        cycle=node.cycle._replace(end=y, low=y, high=y, duration=period, payoff=payoff),
        shown=shown[np.argsort(-np.abs(shown), kind="stable")],
        starts=np.tile(y, (family.repeats, 1)),
    )
    at_rest = Place(rest, here.tangent)
    return [Located("hopf", rest.u, at_rest, at_rest), Place(last, here.tangent)]


def _critical_rest(family: Family, u: np.ndarray, turning: float, scale: np.ndarray) -> Node | None:
    """The equilibrium whose eigenvalue near `turning` i is imaginary, by the secant method."""
    last = None
    for _ in range(_TRIALS):
        node = family.at(u, turning)
        if not (node.is_fine and np.isfinite(node.jacobian).all()):
            return None
        step = np.linalg.lstsq(node.jacobian[:, :-1] * scale[:-1], -node.residual)[0]
        value = node.spectrum[np.abs(node.spectrum - 1j * turning).argmin()]
        if np.abs(step).max() > 1e3 * np.finfo(u.dtype).eps:
            u = u + np.append(step * scale[:-1], 0)
            continue
        if abs(value - 1j * turning) > 0.2 * turning or (last and last[1] == value.real):
            return None
        change = (
            1e-6 * scale[-1]
            if last is None
            else value.real * (last[0] - u[-1]) / (value.real - last[1])
        )
        if (
            abs(change) <= 1e-11 * scale[-1]
            or abs(value.real) <= 1e2 * np.finfo(u.dtype).eps * turning
        ):
            return node
        last, u = (u[-1], value.real), u + change * np.eye(len(u))[-1]
    return None


def newborn_cycles(came: Curve, point: Located) -> tuple[Family, Node, np.ndarray]:
    """The family of the cycles that are born at a Hopf point, a node with their period and size,
    and the direction in which they leave. Each starts at the peak of one component.
    """
    setting, near = came.family.setting, point.before.node
    system, layout, scale = setting.system, setting.layout, came.scale(near)[:-1]
    values, vectors = np.linalg.eig(near.jacobian[:, :-1] * scale / scale[:, None])
    i = np.where(
        values.imag > 0, np.abs(values.real) / np.abs(values).clip(1e-300), np.inf
    ).argmin()
    peak = int(np.abs(vectors[:, i]).argmax())
    flow = system.flow
    assert flow is not None
    rate = lambda t, y, p: layout.flatten_result(flow(t, y, p), "The flow")[peak]
    jumps = [Jump(When(rate, direction=-1), name="peak"), *system.jumps]
    options = {name: getattr(system, name) for name in ("payoff_rate", "solver", "switches")}
    marked = setting._replace(
        system=System(flow, jumps, system.params, **options), is_orbit=True, section=0
    )
    direction = np.append((vectors[:, i] / vectors[peak, i]).real * scale, 0)
    cycle = near.cycle._replace(time_scale=2 * np.pi / values[i].imag, low=-scale, high=scale)
    return family_for(marked, came.family.name), near.but(cycle=cycle), direction
