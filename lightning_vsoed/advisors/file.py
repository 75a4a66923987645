"""The policy file: safetensors, with one JSON document in its metadata. Nothing in it is code."""

import json
import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open

from .. import limits
from ..aliases import CHECK_PREFIX, present_check_tensors, stored_check_tensors, stored_settings
from ..errors import InputError, require
from ..files import StrPath, write_whole
from ..networks.agent import Agent
from ..networks.layers import weight_allowance
from ..networks.settings import AgentSpec
from ..problem.goal import Goal
from ..seeding import seeded
from .predictive_check import PredictiveCheck

FORMAT, VERSION = "lightning-vsoed policy", 4


@dataclass
class Provenance:
    """How a policy came to be."""

    goal: Goal = field(default_factory=Goal)
    problem: str | None = None  # as the config named it; only a built-in's name is ever acted on
    problem_args: dict[str, Any] = field(default_factory=dict)
    command: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # of the module, with what was chosen for the user
    release: str = ""
    seed: int = 0
    iterations: int = 0
    trajectories: int = 0
    seconds: float = 0.0
    curve: list[tuple[float, float, float]] = field(default_factory=list)  # seconds, trajectories, utility
    scores: dict[str, Any] = field(default_factory=dict)
    fingerprint: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)  # of the priors and the results


def write_policy(path: StrPath, agent: Agent, provenance: Provenance, check: PredictiveCheck | None = None) -> None:
    metadata = {
        "format": FORMAT,
        "format_version": str(VERSION),
        "spec": msgspec.json.encode(stored_settings(msgspec.to_builtins(agent.spec))).decode(),
        "provenance": json.dumps(msgspec.to_builtins(provenance, enc_hook=str)),
    }
    weights = agent.state_dict() | ({} if check is None else stored_check_tensors(check.state_dict()))
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    write_whole(path, safetensors.torch.save(tensors, metadata))


def read_policy(path: StrPath) -> tuple[Agent, Provenance, PredictiveCheck | None]:
    try:
        size = os.stat(path).st_size
        with open(path, "rb") as raw:
            header = int.from_bytes(raw.read(8), "little")
    except OSError as error:
        raise InputError(f"Cannot read the policy {path}: {error.strerror}.") from None
    require(
        size <= limits.POLICY_BYTES, f"{path} is larger than {limits.POLICY_BYTES >> 30} GiB, the limit for a policy."
    )
    broken = f"{path} is not a policy file, or it is cut short. `vsoed fit` writes one, policy.safetensors."
    require(header <= size, broken)
    require(
        header <= limits.METADATA_BYTES, f"{path} has metadata past the limit of {limits.METADATA_BYTES >> 20} MiB."
    )
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            require(
                metadata.get("format") == FORMAT, f"{path} is a safetensors file, but not a lightning-vsoed policy."
            )
            version = metadata.get("format_version", "")
            require(
                version in map(str, range(1, VERSION + 1)),  # older ones lack only fields that have defaults
                f"{path} has format version {version[:20]}, and this release reads up to {VERSION}. "
                "Upgrade lightning-vsoed.",
            )
            # Copies, so that the policy outlives a later change to the file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError):
        raise InputError(broken) from None
    try:
        return _build(metadata, tensors)
    except (ValueError, KeyError, TypeError, RuntimeError, OverflowError, msgspec.MsgspecError) as error:
        raise InputError(f"{path} is a damaged policy file: {' '.join(str(error).split())[:300]}") from None


def _build(
    metadata: dict[str, str], tensors: dict[str, torch.Tensor]
) -> tuple[Agent, Provenance, PredictiveCheck | None]:
    spec = msgspec.json.decode(metadata["spec"], type=AgentSpec)
    if spec.encoder.second_look is None:  # versions 1 and 2 may leave out their default
        spec = replace(spec, encoder=replace(spec.encoder, second_look=True))
    provenance = msgspec.convert(json.loads(metadata["provenance"]), Provenance)
    spec.problem.weights(provenance.goal)
    require(0 <= provenance.seconds < math.inf and provenance.iterations >= 0, "its training time is not valid")
    with weight_allowance(sum(tensor.numel() for tensor in tensors.values())), seeded("load"):
        agent = Agent(spec)
        of_check = present_check_tensors(tensors)
        check = PredictiveCheck(agent, of_check["scaling"].numel() // 2).requires_grad_(False) if of_check else None
    built = agent.state_dict()
    for name, tensor in tensors.items():
        require(tensor.isfinite().all(), f"{name} is not finite")
        # Integer buffers are the flow's masks, which follow from the specification.
        require(name not in built or built[name].is_floating_point() or tensor.equal(built[name]), f"{name} is wrong")
    agent.load_state_dict({name: tensor for name, tensor in tensors.items() if not name.startswith(CHECK_PREFIX)})
    if check is not None:
        check.load_state_dict(of_check)
        check.require_fit(agent)
    return agent, provenance, check
