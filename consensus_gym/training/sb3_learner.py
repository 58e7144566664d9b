"""PPO and SAC from stable-baselines3, with an actor that `SavedPolicy` can run."""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule
from torch import Tensor, nn

from consensus_gym.errors import UsageError
from consensus_gym.policies.actions import chooses_threshold
from consensus_gym.policies.archive import Arrays
from consensus_gym.policies.features import Features
from consensus_gym.policies.saved import Layers
from consensus_gym.training.episodes import Episodes, Scales, measure, sample
from consensus_gym.training.learner import FIT_RATE, FIT_SIZE, FITS, Learner, overflowed
from consensus_gym.training.sb3_env import TrainingEnv
from consensus_gym.values import Array, check_keys

CRITIC = [32, 32]
CRITIC_FIRST = 0.05  # the share of a run that fits the critic before the policy may move
LAST_NOISE = 1 / 3  # of `exploration`, which PPO's noise falls to over a run
# These follow from the settings, or would change the actor or what a checkpoint must hold.
_RESERVED = """policy env learning_rate gamma seed device n_steps policy_kwargs use_sde verbose
sde_sample_freq use_sde_at_warmup tensorboard_log rollout_buffer_class rollout_buffer_kwargs
replay_buffer_class replay_buffer_kwargs action_noise optimize_memory_usage train_freq
learning_starts stats_window_size _init_setup_model"""
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones")


class Trunk(nn.Module):
    """The actor's hidden layers and, beside them, its inputs. It reads none of the critic's.

    If `odd`, it gives the part that changes sign in the mirror image; with `even`, then the rest.
    """

    def __init__(self, mirror: Array, hidden: Sequence[int], odd: bool, even: bool = False) -> None:
        super().__init__()
        self.mirror = torch.tensor(mirror, dtype=torch.float32)
        self.odd = odd
        self.even = even
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise([len(mirror), *hidden]))
        self.width = hidden[-1] + len(mirror)

    def forward(self, observations: Tensor) -> Tensor:
        inputs = observations[:, : len(self.mirror)]
        values = inputs = torch.stack([inputs, inputs * self.mirror]) if self.odd else inputs
        for layer in self.layers:
            values = torch.tanh(layer(values))
        latent = torch.cat([values, inputs], dim=-1)
        if not self.odd:
            return latent
        plain, mirrored = latent.unbind()
        if self.even:
            return torch.cat([plain - mirrored, plain + mirrored], dim=-1) / 2
        return (plain - mirrored) / 2


class ChoosingHead(nn.Linear):
    """The output of an odd policy with thresholds, which are the same in the mirror image."""

    def __init__(self, width: int, parity: Array) -> None:
        super().__init__(width, len(parity))
        self.is_threshold = torch.tensor(parity > 0)

    def forward(self, latent: Tensor) -> Tensor:
        odd, even = latent.chunk(2, dim=-1)
        return torch.where(self.is_threshold, super().forward(even), odd @ self.weight.T)


class Spread(nn.Linear):
    """SAC's log standard deviation, which is the same for a state and its mirror image."""

    def forward(self, latent: Tensor) -> Tensor:
        return super().forward(latent.abs())


class Sb3Learner(Learner):
    """A model, and what training needs of it that stable-baselines3 keeps in different places."""

    packages = ("stable-baselines3", "torch")

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        settings = self.settings
        self.is_sac = settings.algorithm == "sac"
        self.output = "tanh" if self.is_sac else "clip"
        with self.seeded(0):
            self.env = env = TrainingEnv(episodes, measure(episodes, sample(episodes, self.noise)))
            even = settings.odd and chooses_threshold(episodes.scenario)
            self.trunk = Trunk(env.mirror, settings.hidden, settings.odd, even)
            self.head: nn.Linear
            if even:
                self.head = ChoosingHead(self.trunk.width, env.parity)
            else:
                self.head = nn.Linear(self.trunk.width, len(env.parity), bias=not settings.odd)
            for parameter in self.head.parameters():
                nn.init.zeros_(parameter)
            self.model: Any = self._sac() if self.is_sac else self._ppo()
        self.model.set_logger(Logger(None, []))
        self.features = env.scales.features
        weights = [*self.trunk.parameters(), *self.head.parameters()]
        self._imitator = torch.optim.Adam(weights, fused=True)

    @contextmanager
    def seeded(self, batch: int) -> Iterator[None]:
        """Seed the global generators that stable-baselines3 draws from, and put them back after.

        Networks this small gain nothing from torch's threads, and their sums would vary.
        """
        key = int(np.random.SeedSequence([self.settings.seed, batch]).generate_state(1)[0])
        before, threads = np.random.get_state(), torch.get_num_threads()  # noqa: NPY002
        try:
            torch.set_num_threads(1)
            with torch.random.fork_rng(devices=[]):
                np.random.seed(key)  # noqa: NPY002
                torch.default_generator.manual_seed(key)
                yield
        finally:
            np.random.set_state(before)  # noqa: NPY002
            torch.set_num_threads(threads)

    def idle_batches(self, batches: int) -> int:
        return min(math.ceil(CRITIC_FIRST * batches), batches - 1)

    def noise(self, shape: tuple[int, ...]) -> Any:
        return torch.randn(shape).numpy()

    def _build(self, algorithm: Any, **arguments: Any) -> Any:
        settings = self.settings
        known = [n for n in inspect.signature(algorithm).parameters if n not in _RESERVED.split()]
        check_keys(settings.sb3, "sb3", known)
        for name, value in settings.sb3.items():
            if isinstance(value, str) and name not in ("ent_coef", "target_entropy"):
                raise UsageError(f"In sb3, {name} must be a number, not {value!r}.")
        arguments |= {"learning_rate": settings.learning_rate, "gamma": settings.gamma}
        try:
            return algorithm("MlpPolicy", self.env, device="cpu", **arguments | settings.sb3)
        except (AssertionError, TypeError, ValueError) as error:
            raise UsageError(f"stable-baselines3 refuses sb3 = {settings.sb3}: {error}") from error

    def _ppo(self) -> PPO:
        env = self.env
        samples = env.num_envs * env.episodes.horizon
        parts = max(k for k in range(1, 17) if samples % k == 0 and samples >= 2 * k)
        model: PPO = self._build(
            PPO,
            n_steps=env.episodes.horizon,
            batch_size=samples // parts,
            n_epochs=2,
            gae_lambda=0.85,
            clip_range=0.3,
            policy_kwargs={"net_arch": {"pi": [], "vf": CRITIC}, "activation_fn": nn.ReLU},
        )
        policy: Any = model.policy
        policy.mlp_extractor.policy_net, policy.action_net = self.trunk, self.head
        # Noise only costs, so PPO would drop it long before it has learned what the noise shows.
        policy.log_std.requires_grad_(False)
        policy.optimizer = torch.optim.Adam(policy.parameters(), eps=1e-5, fused=True)
        self.optimisers = [policy.optimizer]
        self.actor = [*self.trunk.parameters(), *self.head.parameters()]
        return model

    def _sac(self) -> SAC:
        env = self.env
        noise = float(np.log(self.settings.exploration))
        model: SAC = self._build(
            SAC,
            learning_starts=0,
            buffer_size=300_000 // env.team,
            batch_size=512,
            tau=0.02,
            ent_coef="auto_0.001",
            # That of a normal distribution whose deviation is `exploration`.
            target_entropy=self.head.out_features * (noise + np.log(2 * np.pi * np.e) / 2),
            policy_kwargs={
                "net_arch": {"pi": [], "qf": CRITIC},
                "optimizer_kwargs": {"fused": True},
            },
        )
        actor: Any = model.actor
        actor.latent_pi, actor.mu = self.trunk, self.head
        latent = 2 * self.trunk.width if self.trunk.even else self.trunk.width
        actor.log_std = Spread(latent, self.head.out_features)
        nn.init.zeros_(actor.log_std.weight)
        nn.init.constant_(actor.log_std.bias, noise)
        actor.optimizer = torch.optim.Adam(actor.parameters(), fused=True)
        optimisers = (actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer)
        self.optimisers = [optimiser for optimiser in optimisers if optimiser is not None]
        self.actor = list(actor.parameters())
        return model

    @torch.no_grad()
    def act(self, inputs: Array) -> Any:
        return self._output(torch.tensor(inputs)).numpy()

    def fit(self, inputs: Array, wanted: Array) -> None:
        rows = torch.tensor(inputs)
        targets = torch.tensor(wanted)
        optimiser = self._imitator
        for fit in range(FITS):
            optimiser.param_groups[0]["lr"] = FIT_RATE * (1 - fit / FITS)
            chosen = torch.randint(len(rows), (FIT_SIZE,))
            output = self._output(rows[chosen])
            target = targets[chosen]
            # An output beyond the limit is clipped, and so is right where the teacher saturates.
            miss = torch.where((target.abs() >= 1) & (output * target > 1), 0.0, output - target)
            miss.square().mean().backward()
            optimiser.step()
            optimiser.zero_grad()

    def _output(self, observations: Tensor) -> Tensor:
        """The deterministic action, before PPO clips it."""
        output: Tensor = self.head(self.trunk(observations))
        return torch.tanh(output) if self.is_sac else output

    def learn(self, batch: int, done: float, idle: bool) -> None:
        model, env, settings = self.model, self.env, self.settings
        for parameter in self.actor:
            parameter.requires_grad_(not idle)
        model.lr_schedule = ConstantSchedule(settings.learning_rate * (1 - done))
        if not self.is_sac:
            model.policy.log_std.fill_(np.log(settings.exploration * LAST_NOISE**done))
        env.batch = batch
        model._last_obs = None
        try:
            model.learn(env.num_envs * env.episodes.horizon, reset_num_timesteps=False)
        except ValueError as error:
            if all(parameter.isfinite().all() for parameter in self.actor):
                raise
            raise overflowed() from error

    def layers(self) -> Layers:
        linear: list[Any] = [*self.trunk.layers, self.head]
        biases = [torch.zeros(one.out_features) if one.bias is None else one.bias for one in linear]
        return tuple(
            (one.weight.detach().double().numpy(), bias.detach().double().numpy())
            for one, bias in zip(linear, biases, strict=True)
        )

    def _tensors(self) -> dict[str, Tensor]:
        tensors = {f"policy/{k}": v for k, v in self.model.policy.state_dict().items()}
        if self.is_sac and self.model.log_ent_coef is not None:
            tensors["entropy"] = self.model.log_ent_coef.detach()
        return tensors

    def state(self) -> Arrays:
        model = self.model
        scales = self.env.scales
        arrays = {name: tensor.numpy() for name, tensor in self._tensors().items()}
        for k, optimiser in enumerate(self.optimisers):
            for index, moments in optimiser.state_dict()["state"].items():
                arrays |= {f"adam/{k}/{index}/{n}": value.numpy() for n, value in moments.items()}
        arrays |= {"error": scales.error, "state": scales.state, "return": np.array(scales.reward)}
        arrays["timesteps"] = np.array(model.num_timesteps)
        if self.is_sac:
            buffer = model.replay_buffer
            arrays |= {f"replay/{n}": getattr(buffer, n)[: buffer.size()] for n in _REPLAY}
            arrays["replay/position"] = np.array(buffer.pos)
        return arrays

    def restore(self, features: Features, arrays: Arrays) -> None:
        model = self.model
        self.features = features
        sizes = arrays["error"], arrays["state"], float(arrays["return"])
        self.env.scales = Scales(features, *sizes)
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.tensor(arrays[name]))
        for k, optimiser in enumerate(self.optimisers):
            state: dict[int, dict[str, Tensor]] = {}
            for name in filter(lambda name: name.startswith(f"adam/{k}/"), arrays):
                _, _, index, moment = name.split("/")
                state.setdefault(int(index), {})[moment] = torch.tensor(arrays[name])
            optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
        model.num_timesteps = int(arrays["timesteps"])
        if self.is_sac:
            buffer = model.replay_buffer
            size = len(arrays["replay/dones"])
            for name in _REPLAY:
                getattr(buffer, name)[:size] = arrays[f"replay/{name}"]
            buffer.pos = int(arrays["replay/position"])
            buffer.full = size == buffer.buffer_size
