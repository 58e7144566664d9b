"""What a batch runs, and the sizes and the build of the kernel that follow from that."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.user import Law, Part
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.compiler.lanes import LANES
from consensus_gym.simulation.exact_fields import exponential_fields
from consensus_gym.simulation.kernel import entry, loop_block
from consensus_gym.simulation.observation import ObservationSpec
from consensus_gym.values import Array


@dataclass(frozen=True)
class BatchPlan:
    """`feedback` runs in continuous time, and so does a user's `law` unless it is `held`.

    `held_protocol` is the one whose held input comes from outside, if its certificate may apply.
    `sampled` acts once in each step, and on its own action if it `proposes`. Where the loop
    `runs_law`, be it a protocol or a user's, no action chooses a threshold.
    """

    scenario: Scenario
    feedback: BuiltInLaw | None
    law: Law | None
    held: bool
    held_protocol: BuiltInLaw | None
    sampled: BuiltInLaw | None
    proposes: bool
    runs_law: bool
    spec: ObservationSpec
    adversary: Adversary | None
    episodes: int
    scoring: bool
    record: bool

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for two plans of one scenario whose blocks are alike."""
        names = [field.name for field in fields(self) if field.name not in ("scenario", "episodes")]
        return (self.lanes, *(getattr(self, name) for name in names))

    @cached_property
    def code(self) -> int:
        if self.feedback is not None:
            return loop_block.KINDS[self.feedback.kind]
        return loop_block.HELD if self.held else loop_block.USER

    @cached_property
    def parts(self) -> tuple[Part, Part | None] | None:
        return self.law.parts(self.scenario) if self.law else None

    @property
    def nodes(self) -> int:
        return self.scenario.agents + (self.scenario.leader is not None)

    @property
    def offsets(self) -> Array:
        """h_i in columns, shape (n, nodes). The leader's is zero."""
        return np.pad(self.scenario.formation.T, ((0, 0), (0, self.nodes - self.scenario.agents)))

    @property
    def law_states(self) -> tuple[str, ...]:
        """The names of the built-in law's states that are integrated."""
        return tuple(self.feedback.states) if self.feedback else ()

    @property
    def z_size(self) -> int:
        return self.law.states if self.law else 0

    @property
    def q_size(self) -> int:
        return self.law.link_states if self.law else 0

    @property
    def keeps(self) -> bool:
        """Whether a link's last difference can be needed."""
        links = self.scenario.links
        return links.keep and links.loss > 0 and self.scenario.messages is None

    @property
    def pictured(self) -> bool:
        """Whether a link's picture of its speaker can differ from the speaker's own."""
        links = self.scenario.links
        return self.scenario.messages is not None and bool(links.loss or links.noise)

    @property
    def follows(self) -> bool:
        """Whether the nodes tell their pushes."""
        return self.sampled is not None and self.scenario.sampled.follow > 0

    @property
    def uses_radio(self) -> bool:
        """Whether the nodes send packets. If not, their states are compared directly."""
        scenario, held_law = self.scenario, self.law is not None and self.held
        return any(
            (scenario.links.faults, scenario.messages, self.follows, self.spec.slots, held_law)
        )

    @property
    def names_links(self) -> bool:
        """Whether a link has a slot in the observation, or keeps anything."""
        return any((self.spec.slots, self.q_size, self.keeps, self.pictured, self.follows))

    @property
    def samples(self) -> int:
        """The length of the record."""
        return self.scenario.steps + 1 if self.record else 0

    @cached_property
    def links(self) -> int:
        """How many links there can be."""
        scenario, N = self.scenario, self.scenario.agents
        fresh = isinstance(scenario.graph, RandomGraphs)
        return N * (N - 1) + len(scenario.pins) if fresh else len(links_of(scenario))

    @property
    def link_rows(self) -> int:
        """The rows that hold one state of every link."""
        return -(-self.links // self.nodes) if self.q_size else 0

    @property
    def state_rows(self) -> int:
        own = len(self.law_states) + self.z_size + self.q_size * self.link_rows
        return self.scenario.plant.n + own

    @property
    def rows(self) -> int:
        shields = self.feedback is not None and self.feedback.shields
        return self.state_rows + 1 + (self.code != loop_block.HELD) + shields

    @cached_property
    def stiff(self) -> bool:
        """Whether held agents go by their exponential, which is quicker than the solver's steps."""
        held = self.code == loop_block.HELD
        return held and bool(exponential_fields(self.scenario, self.adversary))

    @cached_property
    def lanes(self) -> int:
        """Held episodes go side by side, unless one alone is wide enough for vector loops."""
        scenario = self.scenario
        calls = (
            self.law
            or scenario.protocol.rho
            or any(c.functions for c in scenario.channels.values())
        )
        if self.code != loop_block.HELD or self.nodes > 32 or calls or self.stiff:
            return 1
        return LANES if self.episodes >= 8 else 1

    @property
    def entry_point(self) -> Callable[[int, int, int, int, int], int]:
        """The smallest build of the kernel that can run this."""
        scenario = self.scenario
        graphs_can_differ = self.lanes > 1 and not isinstance(scenario.graph, Graph)
        senses = scenario.sensors is not None or scenario.messages is not None
        if senses or self.follows or (graphs_can_differ and self.uses_radio):
            return entry.advance_sensing if self.lanes == 1 else entry.advance_sensing_lanes
        if self.law is not None:
            return entry.advance_user
        if self.code != loop_block.HELD:
            return entry.advance_closed
        if self.stiff:
            return entry.advance_stiff
        return entry.advance_held if self.lanes == 1 else entry.advance_lanes

    @property
    def blocks(self) -> int:
        return -(-self.episodes // self.lanes)
