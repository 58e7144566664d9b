"""The fields of a `block.Block` that say what the agents know: sensors, graphs and the radio.

`knowledge_fields` and `graph_table` fill them. A size such as `sensed_columns` is zero where its
part does not run, so that the part takes no memory.
"""

from typing import Annotated

import numpy as np

from consensus_gym.simulation.compiler.frame import Indices, Items, Reals


class SampleFields:
    """What the parts of the stage share."""

    stream_count: int
    stream_names: Annotated[Indices, "stream_count"]  # those of `random` that are drawn from
    stream_room: int
    step_streams: Annotated[Items, np.uint64, "stream_room lanes", "block"]  # by name
    estimate_rows: int  # n + p
    predicted_columns: int

    moved: Annotated[Reals, "lanes", "thread"]  # 1 where a lane has come to a new sample, else 0
    predicted: Annotated[Reals, "estimate_rows predicted_columns", "thread"]  # z⁻, or Φm


class SensorFields:
    """The sensors, and the matrices of `Estimator`."""

    sensed: int
    outputs: int
    C: Annotated[Reals, "outputs n"]
    minus_C: Annotated[Reals, "outputs n"]
    sensor_error: Annotated[Reals, "outputs"]
    sensor_noise: Annotated[Reals, "outputs"]
    transition: Annotated[Reals, "estimate_rows estimate_rows"]
    estimator_drive: Annotated[Reals, "estimate_rows p"]
    estimator_gain: Annotated[Reals, "estimate_rows outputs"]
    first_gain: Annotated[Reals, "estimate_rows outputs"]
    first_estimates: Annotated[Reals, "estimate_rows sensed_columns"]
    sensed_columns: int
    sensed_samples: int
    estimates: Annotated[Reals, "estimate_rows sensed_columns", "block"]  # x̂_i, then f̂_i
    trace_estimates: Annotated[Reals, "sensed_samples agents n", "block"]

    surprises: Annotated[Reals, "outputs sensed_columns", "thread"]  # y − C x̂⁻


class GraphFields:
    """In graph g, agent i hears the nodes speakers[g, starts[g, i]:starts[g, i + 1]]."""

    graphs: int
    arcs: int
    start_count: int  # agents + 1
    starts: Annotated[Indices, "graphs start_count"]
    speakers: Annotated[Indices, "graphs arcs"]
    weights: Annotated[Reals, "graphs arcs"]
    degrees: Annotated[Reals, "graphs agents"]  # H_ii
    named_arcs: int  # `arcs` if links are told apart, else 0
    link_ids: Annotated[Indices, "graphs named_arcs"]
    link_slots: Annotated[Indices, "graphs named_arcs"]
    link_room: int  # every link's id is below this
    cycle: int  # how many graphs take turns
    dwell: int


class SenderFields:
    """Each node's packet, [x̂, z, push, whether it was sent now], and its delay."""

    packet_size: int  # 0 without the radio, where states are compared directly
    push_at: int
    flag_at: int
    packets: Annotated[Reals, "packet_size columns", "block"]
    follows: int  # whether packets have a push
    push_rows: int
    delay: int  # in steps
    history: Annotated[Reals, "delay packet_size columns", "block"]  # a ring
    oldest_slot: Annotated[Items, np.int64, "1", "block"]
    late_size: int
    late_packets: Annotated[Reals, "late_size columns", "block"]

    pushes: Annotated[Reals, "push_rows columns", "thread"]  # a_j
    news: Annotated[Reals, "packet_size columns", "thread"]  # what each node would send now


class MessageFields:
    """The rule of a scenario's [messages], and the count of what was sent."""

    triggered: int
    threshold: float
    fading: float
    fading_rate: float
    relative: float
    price: float
    chooses: int  # whether an action's last entry scales the threshold
    predicts: int
    Phi: Annotated[Reals, "n n"]
    newly_heard: Annotated[Items, np.bool_, "cycle nodes"]
    triggered_columns: int
    triggered_samples: int
    disagreements: Annotated[Reals, "triggered_columns", "block"]  # ‖s_j‖
    senders: Annotated[Reals, "triggered_columns", "block"]  # 1 if it sent as the last step began
    sent_share: Annotated[Reals, "lanes", "block"]  # their share of the nodes
    trace_sent: Annotated[Items, np.bool_, "triggered_samples nodes", "block"]

    faded: Annotated[Reals, "lanes", "thread"]  # e^(−rate t)
    allowances: Annotated[Reals, "triggered_columns", "thread"]
    squared_drifts: Annotated[Reals, "triggered_columns", "thread"]
    sends: Annotated[Reals, "triggered_columns", "thread"]  # 1 or 0


class ReceiverFields:
    """The links' faults, and what each link keeps."""

    by_link: int  # whether s_i is added up from what each link gives
    loss: float
    noise: float
    stamped: int  # whether a hearer compares a message with its own packet of the same age
    # A link gives [x_i − x_j, z_i − z_j]. Where those are of two ages, the sampled law's x_i − x_j
    # of one age follows them.
    same_age_at: int  # where that starts
    difference_size: int
    # A link keeps its last difference, or its picture of the speaker, in `kept_size` rows. Then
    # come its last push, and after any kept rows a 1 once a message has arrived.
    keeps: int
    pictured: int
    kept_size: int
    link_memory_rows: int
    link_columns: int  # link_room·lanes. It grows when an episode draws a larger graph.
    link_memory: Annotated[Reals, "link_memory_rows link_columns", "block"]

    message: Annotated[Reals, "flag_at lanes", "thread"]  # one link's, as its hearer has it
    difference: Annotated[Reals, "difference_size lanes", "thread"]
    ageing: Annotated[Reals, "lanes", "thread"]  # 1 where the pictures are carried forward
    followed: Annotated[Reals, "push_rows columns", "thread"]  # the mean push that each hears


class KnowledgeFields(
    SampleFields, SensorFields, GraphFields, SenderFields, MessageFields, ReceiverFields
):
    """All the groups above."""
