"""A user's own distributed law."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.errors import UsageError
from consensus_gym.scenario.draws import per_agent
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, finite_array, whole_number

MOST_STATES = 1000
_ARGUMENTS = {"agent": ("m", "x", "z", "t"), "link": ("dx", "dz", "q", "weight", "t")}


class Part(NamedTuple):
    """One of a law's functions, with the lengths of its array arguments and of its two results."""

    role: str
    function: Callable[..., Any]
    arguments: tuple[int, int, int]
    results: tuple[int, int]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, *arguments: Any) -> Array:
        """Both results end to end, checked."""
        first, second = _results(self.role, self.function(*arguments), self.results[1])
        if first.size != self.results[0]:
            what = "an input u" if self.role == "agent" else "a message"
            raise UsageError(
                f"The law's {self.role} function returned {what} of {first.size} number(s), where "
                f"{self.results[0]} are needed."
            )
        return np.concatenate([first, second])


@dataclass(frozen=True, eq=False)
class Law:
    """A distributed control law of your own, for `simulate`, `evaluate` and `stress`.

    For each neighbour j that agent i hears, `link` makes a message. `agent` gets their sum:

        message_ij, q_ij' = link(x_i − x_j, z_i − z_j, q_ij, a_ij, t)
        u_i, z_i'         = agent(Σ_j message_ij, x_i, z_i, t)

    The leader is a neighbour whose z is zero, and in a formation x_i − x_j is less the offsets.
    The law runs in continuous time under error control, or held for dt, where z and q take one
    Euler step for each dt. It is compiled if Numba can. No certificate covers it.

    Args:
        agent: the function of (m, x, z, t). Without states it may return u alone.
        states: how many numbers z_i each agent keeps.
        initial: z_i(0): one number, one for each state, or shape (N, states).
        link: the function of (dx, dz, q, weight, t). By default the message is weight·dx, so
            that m is the paper's s_i. Without link states it may return the message alone.
        link_states: how many numbers q_ij each link keeps, in each direction.
        link_initial: q_ij(0): one number, or one for each link state.

    Raises:
        UsageError: A function has other arguments. Results of the wrong shape, or not finite,
            are refused when the law first meets a scenario, before any run.

    Examples:
        >>> K = np.array([[-0.67, -2.46]])
        >>> def agent(m, x, z, t):
        ...     w = K @ m
        ...     return 3 * w + z, 2 * w
        >>> run = cg.simulate("MassSpring-v0", cg.Law(agent, states=1))
        >>> run.z.shape, run.certified
        ((401, 6, 1), False)
    """

    agent: Callable[..., Any]
    _: KW_ONLY
    states: int = 0
    initial: ArrayLike = 0.0
    link: Callable[..., Any] | None = None
    link_states: int = 0
    link_initial: ArrayLike = 0.0

    def __post_init__(self) -> None:
        _check_arguments("agent", self.agent)
        if self.link is not None:
            _check_arguments("link", self.link)
        for key in ("states", "link_states"):
            if whole_number(getattr(self, key), f"The law's {key}") > MOST_STATES:
                raise UsageError(f"The law's {key} is above the limit of {MOST_STATES:,}.")
        if self.link_states and self.link is None:
            raise UsageError("The law has link_states, and no `link` function to give their rates.")
        for key in ("initial", "link_initial"):
            object.__setattr__(self, key, finite_array(getattr(self, key), f"The law's {key}"))
        self.first_link_states()

    @property
    def name(self) -> str:
        return getattr(self.agent, "__name__", type(self.agent).__name__)

    def first_states(self, agents: int) -> Array:
        """z(0), shape (agents, states)."""
        return per_agent(self.initial, agents, (self.states,), "The law's initial")

    def first_link_states(self) -> Array:
        """q(0), shape (link_states,)."""
        return per_agent(self.link_initial, 1, (self.link_states,), "The law's link_initial")[0]

    def parts(self, scenario: Scenario) -> tuple[Part, Part | None]:
        """Its two functions with their sizes here, after a trial at the start of an episode."""
        n, p = scenario.plant.n, scenario.plant.p
        z, q = self.first_states(scenario.agents)[0], self.first_link_states()
        x = scenario.initial_range.high[0]
        m = dx = 0.5 * scenario.scale / np.arange(1, n + 1)
        link = None
        if self.link is not None:
            m = _trial("link", self.link, (dx, 0 * z, q, 1.0, 0.0), self.link_states)
            link = Part("link", self.link, (n, len(z), len(q)), (m.size, len(q)))
        agent = Part("agent", self.agent, (m.size, n, len(z)), (p, len(z)))
        _trial("agent", self.agent, (m, x, z, 0.0), self.states)
        agent(m.copy(), x.copy(), z.copy(), 0.0)
        return agent, link


def _check_arguments(role: str, function: Any) -> None:
    names = _ARGUMENTS[role]
    wanted = f"The law's {role} must be a function of ({', '.join(names)})"
    if not callable(function):
        raise UsageError(f"{wanted}, not {function!r:.60}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function may have none to read.
        return
    given = list(signature.parameters)[: len(names)]
    try:
        signature.bind(*names)
    except TypeError:
        raise UsageError(f"{wanted}, and this one takes {signature}.") from None
    if set(given) == set(names) and tuple(given) != names:
        raise UsageError(f"{wanted}, in that order, and this one takes {signature}.")


def _trial(role: str, function: Any, arguments: tuple[Any, ...], states: int) -> Array:
    """Call a function twice, so that a mistake shows now. Returns its first result."""

    def where() -> str:
        pairs = zip(_ARGUMENTS[role], arguments, strict=True)
        return ", ".join(f"{name} = {np.round(value, 4).tolist()!s:.60}" for name, value in pairs)

    values = []
    for _ in range(2):
        try:
            with np.errstate(all="ignore"):
                result = function(*(np.array(a) if np.ndim(a) else a for a in arguments))
        except Exception as error:
            raise UsageError(f"The law's {role} function raised {error!r} at {where()}.") from error
        values.append(_results(role, result, states))
    once, again = map(np.concatenate, values)
    if not np.isfinite(once).all():
        raise UsageError(f"The law's {role} function returned NaN or infinity at {where()}.")
    if not np.array_equal(once, again):
        raise UsageError(
            f"The law's {role} function gave two values for the same arguments, which no solver "
            "can follow.",
            remedy="Keep its memory in the law's states.",
        )
    return values[0][0]


def _results(role: str, result: Any, states: int) -> tuple[Array, Array]:
    """What a function returned, as two flat arrays of which the second has `states` numbers."""
    pair, key = ("(u, z')", "states") if role == "agent" else ("(message, q')", "link_states")
    if not (isinstance(result, tuple) and len(result) == 2):
        if states:
            raise UsageError(
                f"The law's {role} function must return a pair {pair}, as {key} = {states}. It "
                f"returned {result!r:.60}."
            )
        result = (result, ())
    try:
        first, second = (np.ravel(part) for part in (result[0], _or_empty(result[1])))
    except ValueError:  # Rows of unequal length.
        first = second = np.array([None])
    if first.dtype.kind not in "biuf" or second.dtype.kind not in "biuf":
        raise UsageError(f"The law's {role} function must return real numbers, not {result!r:.60}.")
    if second.size != states:
        raise UsageError(
            f"The law's {role} function returned {second.size} rate(s) in {pair}, and the law has "
            f"{key} = {states}."
        )
    return first.astype(np.float64), second.astype(np.float64)


def _or_empty(rates: Any) -> Any:
    return () if rates is None else rates
