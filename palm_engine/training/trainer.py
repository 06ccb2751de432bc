"""TRL's GRPO trainer, aimed at the evaluated objective and spared the work that it would do twice."""

from collections.abc import Sequence
from typing import Any

import torch
from trl import GRPOTrainer
from trl.models import unwrap_model_for_generation
from trl.trainer.utils import pad
from typing_extensions import override

from palm_engine.core.errors import RunError
from palm_engine.generation.blocks import is_known, shared_blocks, starting_at
from palm_engine.generation.gated_lora import Gating
from palm_engine.generation.probing import Reading, read
from palm_engine.generation.sampling import Decoding, Tokens, diverged
from palm_engine.generation.scoring import padded_inputs
from palm_engine.generation.seeds import Purpose
from palm_engine.generation.tokenizing import TokenizedPrompt
from palm_engine.generation.transformers_sampler import batch_size_for, sample_batches
from palm_engine.spec import Jobs
from palm_engine.training.curves import CurveRecorder
from palm_engine.training.objective import min_max, token_advantages
from palm_engine.training.rollouts import WeightCheck
from palm_engine.training.tree import grow

_ROUNDING = 1e-6


class Trainer(GRPOTrainer):  # type: ignore[misc]
    """The data set's `prompt` column holds indices into `questions`, as text.

    Most overrides are of TRL's private methods, which a new release may rename. A test checks each one that is marked.
    """

    def __init__(
        self,
        questions: Sequence[TokenizedPrompt],
        decoding: Decoding,
        jobs: Jobs,
        batch_scale: bool,
        curves: CurveRecorder,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._questions, self._decoding, self._batch_scale = questions, decoding, batch_scale
        self._jobs = jobs
        self._inner = self.model.get_base_model() if hasattr(self.model, "peft_config") else self.model
        _without_dropout(self._inner)
        self._known = is_known(self._inner)
        # ZeRO-3 fetches parameters in the order in which it has seen the blocks run.
        sharded = self.is_deepspeed_enabled and self.args.deepspeed_plugin.zero_stage == 3
        self._frozen = shared_blocks([self._inner]) if self._known and not sharded else 0
        self._states: dict[Tokens, torch.Tensor] = {}
        self._still_the_base, self._weight_check = True, WeightCheck()
        self._curves = curves
        # In a joint run, the weights of the rows in hand.
        self._gating: Gating | None = None

    def start_from(self, adapter: dict[str, torch.Tensor]) -> None:
        """The adapter's parameters become these, and the reference stays the base model. Call it before `train`."""
        trained = {name: each for name, each in self.model.named_parameters() if each.requires_grad}
        for name, parameter in trained.items():
            parameter.data.copy_(adapter[name.replace(".default.", ".")])
        self._still_the_base = False

    def reading(self, tokens: Sequence[int]) -> Reading:
        """What the saved policy must say too. Every process calls it, because ZeRO-3 gathers from them all."""
        self.model.eval()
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

    @override
    def _tokenize_prompts(self, prompts: list[str]) -> tuple[list[list[int]], None, dict[str, Any]]:
        return [list(self._questions[int(index)].token_ids) for index in prompts], None, {}

    @override
    def _generate_single_turn(self, prompt_ids: list[list[int]], *rest: Any, **options: Any) -> Any:
        if self.use_vllm:
            # Token ids, log-probabilities and candidates. vLLM may be a few tokens late in seeing a stop string.
            parts = super()._generate_single_turn(prompt_ids, *rest, **options)
            ends = [self._decoding.stop_strings.length(ids) for ids in parts[0]]
            return tuple(part and [row[:end] for row, end in zip(part, ends, strict=True)] for part in parts)
        prompts = [tuple(ids) for ids in prompt_ids]
        first = self.accelerator.process_index * len(prompts)
        seeds = [(Purpose.TRAINING, self.args.seed, self.state.global_step, first + row) for row in range(len(prompts))]
        checkpointing = self.args.gradient_checkpointing_kwargs
        self._states = {}
        with (
            unwrap_model_for_generation(
                self.model_wrapped, self.accelerator, gradient_checkpointing_kwargs=checkpointing
            ),
            self._autocast(),
        ):
            size = batch_size_for(self._jobs, self._inner, 1, prompts, self._decoding.max_tokens)
            batches = sample_batches(
                [(1.0, self._inner)], prompts, seeds, self._decoding, size, record=self._frozen > 0, gating=self._gating
            )
            rollouts = [rollout for batch in batches for rollout in batch]
        for prompt, rollout in zip(prompts, rollouts, strict=True):
            if rollout.states is not None:
                self._states[(*prompt, *rollout.token_ids)] = rollout.states
        return [rollout.token_ids for rollout in rollouts], [rollout.log_probs for rollout in rollouts], None

    @override
    def _calculate_rewards(self, *arguments: Any) -> torch.Tensor:
        scores = super()._calculate_rewards(*arguments)
        return min_max(scores) if self._batch_scale else scores

    @override
    def _generate_and_score_completions(self, inputs: list[dict[str, Any]]) -> dict[str, Any]:
        batch: dict[str, Any] = super()._generate_and_score_completions(inputs)
        rows, width = batch["completion_ids"].shape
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
        self._still_the_base &= self._step == self.state.global_step * self.args.gradient_accumulation_steps
        self._still_the_base &= bool(advantages.abs().max() < _ROUNDING)
        advantages = token_advantages(advantages, log_ratios, self.beta, self.num_generations)
        return batch | {"advantages": advantages[first : first + rows, :width]}

    def _normalised_alike(self, batch: dict[str, Any]) -> bool:
        """Whether vLLM's log-probabilities are over the same tokens as the trainer's."""
        return "sampling_mask" in batch or (self.top_k == 0 and self.top_p == 1)

    def _sampled_log_probs(self, batch: dict[str, Any]) -> torch.Tensor:
        """The policy's, normalised over the same tokens as the reference's."""
        if not self.use_vllm or self._normalised_alike(batch):
            return batch["sampling_per_token_logps"]
        ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
        mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1)
        with torch.no_grad():
            return self._get_per_token_logps_and_entropies(
                self.model, ids, mask, batch["completion_ids"].shape[1], self.args.per_device_train_batch_size
            )[0]

    @override
    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> torch.Tensor:
        # TRL has trimmed this micro-batch to its longest response, but knows of no advantages for each token.
        advantages = inputs["advantages"][:, : inputs["completion_ids"].shape[1]]
        loss = super()._compute_loss(model, inputs | {"advantages": advantages})
        if not loss.isfinite():
            raise diverged(f"at step {self.state.global_step + 1}, the loss")
        if self.use_vllm and self._normalised_alike(inputs):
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

        def positioned(**inputs: Any) -> Any:
            """TRL passes no positions, so a model with absolute ones would count the padding."""
            return model(**inputs, **padded_inputs(self._inner, inputs["attention_mask"]))

        def score(rows: slice) -> Any:
            ids, mask, candidates = input_ids[rows], attention_mask[rows], options.get("sampling_mask")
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


def _unpadded(ids: torch.Tensor, mask: torch.Tensor) -> list[Tokens]:
    rows = zip(ids.tolist(), mask.tolist(), strict=True)
    return [tuple(token for token, real in zip(row, reals, strict=True) if real) for row, reals in rows]
