"""TRL's GRPO trainer, aimed at the evaluated objective and spared the work that it would do twice."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from trl import GRPOTrainer
from trl.models import unwrap_model_for_generation
from trl.trainer.utils import pad
from typing_extensions import override

from palm_engine.core.errors import RunError
from palm_engine.generation.blocks import is_known, shared_blocks, starting_at
from palm_engine.generation.gated_lora import Gate, Gating, Weight
from palm_engine.generation.probing import Reading, read
from palm_engine.generation.sampling import Decoding, Seed, Tokens, diverged
from palm_engine.generation.scoring import padded_inputs
from palm_engine.generation.seeds import Purpose
from palm_engine.generation.transformers_sampler import batch_size_for, sample_batches
from palm_engine.spec import PortfolioSpec
from palm_engine.training.curves import CurveRecorder
from palm_engine.training.draws import row_weights
from palm_engine.training.objective import min_max, token_advantages
from palm_engine.training.rollouts import Rollouts, VllmRollouts, WeightCheck
from palm_engine.training.tree import grow

_ROUNDING = 1e-6


class Trainer(GRPOTrainer):  # type: ignore[misc]
    """The data set's `prompt` column holds indices into `prompts`, as text.

    Most overrides are of TRL's private methods, which a new release may rename. A test checks each one that is marked.
    """

    def __init__(
        self,
        spec: PortfolioSpec,
        weight: Sequence[float] | None,
        prompts: Mapping[str | None, Sequence[Tokens]],
        decoding: Decoding,
        curves: CurveRecorder,
        **options: Any,
    ) -> None:
        """Without a `weight` the run is joint: each group is sampled, scored and learnt from at a weight of its own.

        `prompts` holds them under each system message that the run uses, and bare under None.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You are using 'rollout_func'")
            super().__init__(rollout_func=lambda indices, trainer: trainer.roll_out(indices), **options)
        self._spec, self._weight, self._prompts, self._decoding = spec, weight, prompts, decoding
        self._inner = self.model.get_base_model() if hasattr(self.model, "peft_config") else self.model
        _without_dropout(self._inner)
        self._known = is_known(self._inner)
        # ZeRO-3 fetches parameters in the order in which it has seen the blocks run.
        sharded = self.is_deepspeed_enabled and self.args.deepspeed_plugin.zero_stage == 3
        self._frozen = shared_blocks([self._inner]) if self._known and not sharded else 0
        self._gate = None if weight else Gate(self._inner, spec.training.lora.rank, self.accelerator.device)
        # With a system message, the policy differs from the base model from the start.
        self._still_the_base, self._weight_check = not any(prompts), WeightCheck()
        self._curves = curves
        self._vllm: VllmRollouts | None = None
        # Of the step in hand: the weights of all processes' rows, and what this process's policy read and computed.
        self._weights: list[Weight] = []
        self._asked: list[Tokens] = []
        self._states: dict[Tokens, torch.Tensor] = {}
        self._candidates: torch.Tensor | None = None
        # In a joint run, the weights of the rows in hand.
        self._gating: Gating | None = None

    @property
    def longest_prompt(self) -> Tokens:
        return max((prompt for prompts in self._prompts.values() for prompt in prompts), key=len)

    def sample_with(self, vllm: VllmRollouts) -> None:
        """TRL's loss then corrects for vLLM's arithmetic, where its log-probabilities allow that."""
        self._vllm, self.use_vllm = vllm, True
        self.vllm_importance_sampling_correction = vllm.is_comparable

    def start_from(self, adapter: dict[str, torch.Tensor]) -> None:
        """The adapter's parameters become these, and the reference stays the base model. Call it before `train`."""
        trained = {name: each for name, each in self.model.named_parameters() if each.requires_grad}
        for name, parameter in trained.items():
            parameter.data.copy_(adapter[name.replace(".default.", ".")])
        self._still_the_base = False

    def reading(self, tokens: Sequence[int]) -> Reading:
        """What the saved policy must say too. Every process calls it, because ZeRO-3 gathers from them all."""
        self.model.eval()
        if self._gate:
            self._gate.open()
        with self._autocast():
            return read(self._inner, tokens)

    @override
    def create_model_card(self, *_: Any, **__: Any) -> None:
        """A checkpoint needs none."""

    @override
    def _send_telemetry(self) -> None:
        """A run calls nobody."""

    @override
    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        try:
            super()._save_checkpoint(model, trial)
        except RuntimeError as error:
            # torch.save hides why a write failed.
            if not any(words in str(error) for words in ("unexpected pos", "failed writing file", "iostream error")):
                raise
            raise RunError(
                "DiskFull",
                f"a checkpoint could not be written to {self.args.output_dir}, most likely for lack of space; "
                "finished results are safe: free some, then retry",
            ) from error

    @override
    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        if self._inner is not self.model:
            super()._load_from_checkpoint(resume_from_checkpoint, model)
            return
        # transformers stores some families' weights under other names than their layers', such as a wrapped model's or
        # a mixture of experts'. Its trainer would pass over those with a warning, and continue from the base model.
        saved = type(self._inner).from_pretrained(resume_from_checkpoint, dtype=self._inner.dtype)
        self._inner.load_state_dict(saved.state_dict())

    def roll_out(self, indices: list[str]) -> dict[str, Any]:
        """TRL's `rollout_func`. It is told the bare prompts, as it takes the reference's log-probabilities on them."""
        first, step = self.accelerator.process_index * len(indices), self.state.global_step
        weights = self._weights[first : first + len(indices)]
        self._asked = [
            self._prompts[self._spec.system_at(weight)][int(index)]
            for index, weight in zip(indices, weights, strict=True)
        ]
        self._gating = Gating(self._gate, weights) if self._gate else None
        seeds = [(Purpose.TRAINING, self.args.seed, step, first + row) for row in range(len(indices))]
        if self._vllm:
            # vLLM may be a few tokens late in seeing a stop string.
            sampled = self._vllm.sample(self._asked, seeds, self._gating).cut(self._decoding.stop_strings)
        else:
            sampled = self._sample(self._asked, seeds)
        self._candidates = _padded_candidates(sampled, self.accelerator.device)
        bare = [list(self._prompts[None][int(index)]) for index in indices]
        return {"prompt_ids": bare, "completion_ids": sampled.token_ids, "logprobs": sampled.log_probs}

    def _sample(self, prompts: list[Tokens], seeds: Sequence[Seed]) -> Rollouts:
        checkpointing = self.args.gradient_checkpointing_kwargs
        self._states = {}
        with (
            unwrap_model_for_generation(
                self.model_wrapped, self.accelerator, gradient_checkpointing_kwargs=checkpointing
            ),
            self._autocast(),
        ):
            size = batch_size_for(self._spec.jobs, self._inner, 1, prompts, self._decoding.max_tokens)
            batches = sample_batches(
                [(1.0, self._inner)], prompts, seeds, self._decoding, size, record=self._frozen > 0, gating=self._gating
            )
            rollouts = [rollout for batch in batches for rollout in batch]
        for prompt, rollout in zip(prompts, rollouts, strict=True):
            if rollout.states is not None:
                self._states[(*prompt, *rollout.token_ids)] = rollout.states
        return Rollouts([rollout.token_ids for rollout in rollouts], [rollout.log_probs for rollout in rollouts])

    @override
    def _calculate_rewards(self, *arguments: Any) -> torch.Tensor:
        scores = super()._calculate_rewards(*arguments)
        scores = min_max(scores) if self._spec.training.reward_scale == "batch" else scores
        return scores * scores.new_tensor(self._weights) if self._gate else scores

    @override
    def _generate_and_score_completions(self, inputs: list[dict[str, Any]]) -> dict[str, Any]:
        step, rows = self.state.global_step, len(inputs)
        if self._weight:
            self._weights = [tuple(self._weight)] * (rows * self.accelerator.num_processes)
        else:
            self._weights = self._curves.weights = row_weights(self._spec, step)
        # Or TRL would send vLLM the merged model before it asks for the rollouts.
        self._last_loaded_step = step
        batch: dict[str, Any] = super()._generate_and_score_completions(inputs)
        # TRL shuffles the rows before it cuts them into micro-batches.
        batch |= {"rows": torch.arange(rows), **self._as_asked()}
        if self._candidates is not None:
            batch["sampling_mask"], self._candidates = self._candidates, None
        width = batch["completion_ids"].shape[1]
        log_ratios = batch["advantages"].new_zeros(rows, self.max_completion_length)
        if self.beta:
            difference = self._sampled_log_probs(batch) - batch["ref_per_token_logps"]
            # vLLM gives no number for some tokens.
            log_ratios[:, :width] = difference.nan_to_num(0.0) * batch["completion_mask"]
        # A group may be spread over several processes.
        advantages, log_ratios = self.accelerator.gather((batch["advantages"], log_ratios))
        self._curves.kl = float(log_ratios.sum(dim=1).mean()) if self.beta else None
        first = self.accelerator.process_index * rows
        # TRL counts the micro-batches of this process only, so these differ in a resumed run.
        self._still_the_base &= self._step == step * self.args.gradient_accumulation_steps
        self._still_the_base &= bool(advantages.abs().max() < _ROUNDING)
        advantages = token_advantages(advantages, log_ratios, self.beta, self.num_generations)
        return batch | {"advantages": advantages[first : first + rows, :width]}

    def _as_asked(self) -> dict[str, torch.Tensor]:
        """The policy's own prompts, for the loss."""
        ids = pad([torch.tensor(each) for each in self._asked], -1, "left").to(self.accelerator.device)
        return {"prompt_ids": ids.where(ids >= 0, self.processing_class.pad_token_id), "prompt_mask": (ids >= 0).long()}

    def _sampled_log_probs(self, batch: dict[str, Any]) -> torch.Tensor:
        """The policy's, normalised over the same tokens as the reference's."""
        if not self._vllm or self._vllm.is_comparable:
            return batch["sampling_per_token_logps"]
        ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
        mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1)
        with torch.no_grad():
            return self._get_per_token_logps_and_entropies(
                self.model, ids, mask, batch["completion_ids"].shape[1], self.args.per_device_train_batch_size
            )[0]

    @override
    def compute_loss(self, model: Any, inputs: dict[str, Any], **options: Any) -> torch.Tensor:
        if self._gate:
            first = self.accelerator.process_index * len(self._asked)
            self._gating = Gating(self._gate, [self._weights[first + row] for row in inputs["rows"].tolist()])
        # TRL has trimmed this micro-batch to its longest response, but knows of no advantages for each token.
        advantages = inputs["advantages"][:, : inputs["completion_ids"].shape[1]]
        loss = super().compute_loss(model, inputs | {"advantages": advantages}, **options)
        if not loss.isfinite():
            raise diverged(f"at step {self.state.global_step + 1}, the loss")
        if self._vllm and self._vllm.is_comparable:
            self._weight_check.note(self._metrics["train"]["sampling/sampling_logp_difference/mean"][-1])
        # Until a reward tells two responses apart, the gradient is only rounding, which Adam would scale up to a step.
        return loss * 0 if self._still_the_base else loss

    @override
    def _get_per_token_logps_and_entropies(
        self,
        model: Any,
        input_ids: torch.Tensor,
        attention_mask: torch.Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        **options: Any,
    ) -> tuple[torch.Tensor, torch.Tensor | None, torch.Tensor | None]:
        plain = super()._get_per_token_logps_and_entropies
        # For the reference, TRL knows none: a `rollout_func` cannot give them.
        candidates = options.get("sampling_mask") if self._candidates is None else self._candidates

        def positioned(**inputs: Any) -> Any:
            """TRL passes no positions, so a model with absolute ones would count the padding."""
            return model(**inputs, **padded_inputs(self._inner, inputs["attention_mask"]))

        def score(rows: slice) -> Any:
            ids, mask = input_ids[rows], attention_mask[rows]
            is_gated = self._gating and self._gating.gate.is_in_use
            gating = self._gating.of(range(len(input_ids))[rows]) if self._gating and is_gated else None
            as_tree = self._known and candidates is None
            if as_tree and (scored := self._score_as_tree(model, ids, mask, logits_to_keep, gating)):
                return scored
            if gating:
                gating.use()
            own = {"sampling_mask": None if candidates is None else candidates[rows]}
            own |= {"compute_entropy": True} if as_tree else {}
            return plain(positioned, ids, mask, logits_to_keep, **options | own)

        size = batch_size or len(input_ids)
        parts = [score(slice(start, start + size)) for start in range(0, len(input_ids), size)]
        entropies = None if parts[0][1] is None else torch.cat([part[1] for part in parts])
        return torch.cat([part[0] for part in parts]), entropies, None

    def _score_as_tree(
        self, model: Any, ids: torch.Tensor, mask: torch.Tensor, width: int, gating: Gating | None
    ) -> tuple[torch.Tensor, torch.Tensor] | None:
        """Log-probabilities and entropies of the last `width` columns; None where a padded batch costs less."""
        prompts = _unpadded(ids[:, :-width], mask[:, :-width])
        responses = _unpadded(ids[:, -width:], mask[:, -width:])
        tree = grow(prompts, responses, gating.weights if gating else None)
        if not tree.is_cheaper(ids.numel(), ids.shape[1], self._inner.config.hidden_size):
            return None
        if gating:
            gating.gate.set_tokens(gating.of(tree.owners()).weights)
        recorded = [self._states.get(prompt + response) for prompt, response in zip(prompts, responses, strict=True)]
        states = [each for each in recorded if each is not None]
        # The frozen blocks gave the same output while sampling, and give the same for the reference.
        skipped = self._frozen if len(states) == len(recorded) else 0
        inputs = {"inputs_embeds": tree.gather(states)} if skipped else {"input_ids": ids.new_tensor([tree.token_ids])}
        with starting_at(self._inner, skipped), self.accelerator.autocast():
            output = model(
                **inputs,
                attention_mask=tree.mask(ids.device),
                position_ids=ids.new_tensor([tree.positions]),
                shift_labels=ids.new_tensor([tree.labels]),
                fused_lm_head=True,
            )
        nodes = pad(
            [ids.new_tensor(path[-len(response) :]) for path, response in zip(tree.paths, responses, strict=True)],
            pad_to_multiple_of=width,
        )
        real = mask[:, -width:]
        entropy = torch.zeros_like(output.log_probs) if output.entropy is None else output.entropy
        return output.log_probs[0, nodes] * real, entropy[0, nodes] * real

    def _autocast(self) -> Any:
        """Only float32 master weights need it; with bfloat16 weights it would slow every small product."""
        mixed = self.args.bf16 and self._inner.dtype == torch.float32
        return torch.autocast(self.accelerator.device.type, torch.bfloat16, enabled=mixed)


def _without_dropout(model: Any) -> None:
    """TRL switches off dropout layers. Some families, such as OPT, keep only a rate, and call the function."""
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if name.endswith(("dropout", "layerdrop")) and isinstance(value, float):
                setattr(module, name, 0.0)


def _padded_candidates(sampled: Rollouts, device: torch.device) -> torch.Tensor | None:
    if sampled.candidates is None:
        return None
    return pad([pad([torch.tensor(each) for each in row], -1) for row in sampled.candidates], -1).to(device)


def _unpadded(ids: torch.Tensor, mask: torch.Tensor) -> list[Tokens]:
    rows = zip(ids.tolist(), mask.tolist(), strict=True)
    return [tuple(token for token, real in zip(row, reals, strict=True) if real) for row, reals in rows]
