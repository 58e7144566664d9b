"""The continuous laws and the shields, rebuilt from an exported JSON file alone."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.cases import random_case, with_protocol
from support.model import norms, term_value
from support.policies import made_up

import consensus_gym as cg
from consensus_gym.export.controller import describe
from consensus_gym.export.writers import write_json
from consensus_gym.policies.saved import SavedPolicy

TABLE = random_case(2, inputs=2, leader=True, disturbed=True, offsets=True, duration=0.4)
TABLE = with_protocol(TABLE, d0=0.5, e0=0.2, credit=0.02, c2=2.0)
TASK = cg.load_scenario(TABLE).replace(input_gain=cg.Uniform(0.7, 1.4))


def arrays(table):
    return {k: np.array(v) if isinstance(v, list) else v for k, v in table.items()}


def continuous_input(law, w, r, v, own):
    """u, from docs/how-to/export.md."""
    y = norms(w)
    if law["kind"] == "adaptive":
        R = own[0] + own[1] * r
        k = own[0] + R**2 / np.maximum(R * y, law["kappa"])
    elif law["kind"] == "static":
        R = law["d"] + law["e"] * r + law["c2"] + law["g_high"] * norms(v)
        k = (law["c"] + R**2 / np.maximum(R * y, law["kappa"])) / law["g_low"]
    else:
        R = law["d"] + law["e"] * r + law["gamma"] + law.get("matched_upsilon", 0.0)
        b = law["c"] * y**2 + R * y - law["kappa"] / 4 - law.get("beta", 0) * np.maximum(own[0], 0)
        k = np.maximum(b / np.where(b > 0, law["g_low"], law["g_high"]) - (w * v).sum(1), 0) / y**2
    return v + k[:, None] * w


def own_rates(law, w, r, own, unexplained):
    y = norms(w)
    if law["kind"] == "adaptive":
        d_rate = law["tau"] * (y**2 + y - law["phi"] * own[0])
        return [d_rate, law["epsilon"] * (y * r - law["psi"] * own[1])]
    if law["kind"] == "budget":
        work = (w * (unexplained @ law["B_plus"].T + law["matched_drift"])).sum(1)
        due = law["c"] * y**2 + law["gamma"] * y - law["kappa"] / 4
        return [work - due - law["budget_decay"] * own[0], 0 * y]
    return 0 * own


def rebuilt(file):
    """The agents' states at each sample. Any held part is the `linear` protocol."""
    c, episode, law = arrays(file), arrays(file["episode"]), arrays(file["continuous"])
    (N, n), p, links = episode["states"].shape, c["B"].shape[1], c["graphs"][0]
    a = np.zeros((N, N + 1))
    a[tuple(links[:, :2].astype(int).T)] = links[:, 2]

    def measured(X):
        Z = X - np.vstack([c["offsets"], np.zeros(n)])
        return a.sum(1)[:, None] * Z[:N] - a @ Z

    def total(name, x, t, size):
        return sum(term_value(term, x, t, size) for term in episode[name])

    def rates(t, state, v):
        X, own = state[: -2 * N].reshape(-1, n), state[-2 * N :].reshape(2, N)
        x, w = X[:N], measured(X) @ law["K"].T
        u = episode["input_gain"][:, None] * continuous_input(law, w, norms(x), v, own)
        pushed = (u + total("uncertainty", x, t, p)) @ c["B"].T + total("disturbance", x, t, n)
        dX = X @ c["A"].T + np.vstack([pushed, total("leader_input", X[N:], t, p) @ c["B"].T])
        return np.append(dX, own_rates(law, w, norms(x), own, pushed))

    X, own = np.vstack([episode["states"], episode["leader"]]), np.zeros((2, N))
    if law["kind"] == "adaptive":
        own[:] = law["d0"], law["e0"]
    if law["kind"] == "budget":
        s = measured(X)
        own[0] = law["credit"] * (s * (s @ np.linalg.inv(law["P"]))).sum(1) / (4 * a.sum(1))
    states = [np.append(X, own)]
    for step in range(episode["steps"]):
        v = np.zeros((N, p))
        if "held" in c:
            held, s = arrays(c["held"]), measured(states[-1][: -2 * N].reshape(-1, n))
            k = held["c"] / held["g_low"]
            k = k / (1 + c["dt"] * held["loop_norm"] * a.sum(1) * held["g_high"] * k)
            v = np.clip(k[:, None] * s @ held["K"].T, -c["action_limit"], c["action_limit"])
        span = step * c["dt"], (step + 1) * c["dt"]
        solved = solve_ivp(rates, span, states[-1], "LSODA", args=(v,), rtol=1e-8, atol=1e-9)
        states.append(solved.y[:, -1])
    return np.array(states)[:, : N * n].reshape(-1, N, n)


MODES = ("shielded", "shielded-budget", "residual-static", "residual-adaptive")


@pytest.mark.parametrize("name", ["static-ideal", "adaptive-ideal", *MODES])
def test_the_file_alone_gives_our_trajectory(name, tmp_path):
    policy = cg.Controller("linear", control=name) if name in MODES else name
    write_json(describe(TASK, policy, seed=5), tmp_path / "law.json")
    file, run = json.loads((tmp_path / "law.json").read_text()), cg.simulate(TASK, policy, seed=5)
    assert (file["format"], file["control"]) == (1, run.control)
    assert file["certificate"]["guaranteed"] == run.certificate.guaranteed
    assert {"code": "exported-continuous", "severity": "warning"} in file["note_codes"]
    assert rebuilt(file) == pytest.approx(run.x, abs=1e-4)
    assert (run.scores["shield_intervention"] > 0) == name.startswith("shielded")


@pytest.mark.parametrize(
    ("task", "policy", "cause"),
    [
        (TASK, lambda seen: np.zeros(8), "is code"),
        (TASK, cg.Law(lambda m, x, z, t: -m[:2]), "is code"),
        (TASK.replace(protocol={"rho": lambda x, t: 9.0}), "static-ideal", "protocol.rho"),
    ],
)
def test_code_is_refused(task, policy, cause):
    with pytest.raises(cg.UsageError, match=cause):
        describe(task, policy)


def test_a_function_leaves_the_controller_without_an_episode():
    data = describe(cg.load_scenario("MassSpring-v0").replace(uncertainty=lambda x, t: 1.0), "ppo")
    assert (data["held"]["kind"], "episode" in data) == ("network", False)
    assert "exported-no-episode" in [note.code for note in data["notes"]]


def test_a_bound_in_mean_square_says_so():
    data = describe(cg.load_scenario("MassSpringLossy-v0"), "gradient", "shielded-sampled")
    assert data["certificate"]["sense"] == "mean square"
    assert "unsaturated" in data["certificate"]["conditions"]
    (claim,) = (note for note in data["notes"] if note.code == "guarantee")
    assert "on average" in claim
    assert "without a limit" in claim
    assert "Only if" in claim


def test_a_law_s_states_have_numbers_unless_it_measures_them():
    data = describe(TASK, "adaptive", "shielded-budget")
    assert data["held"]["states"]["d"]["first"].tolist() == [0.5] * 4
    assert data["continuous"]["states"] == {"budget": {"lowest": 0.0}}


def test_a_file_without_a_certificate_still_says_that_the_gain_is_cut():
    data = describe(TASK, "adaptive")
    assert "certificate" not in data
    assert any("cut from k" in note for note in data["notes"])


def test_a_policy_s_own_credit_is_the_one_exported():
    task = TASK.replace(protocol={"credit": None})
    policy = SavedPolicy(made_up(task, control="shielded-budget", credit=9.0), task)
    assert describe(task, policy)["continuous"]["credit"] == 9.0
