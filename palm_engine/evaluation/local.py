"""The answers of a policy that PALM runs itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from palm_engine.core.errors import InputError
from palm_engine.evaluation.evaluator import Answers
from palm_engine.generation.models import FrozenBase
from palm_engine.generation.policies import load_policy
from palm_engine.generation.sampling import Decoding, Mixture, Seed, Tokens
from palm_engine.generation.scoring import score
from palm_engine.generation.tokenizing import batch_of, tokenize
from palm_engine.generation.vllm_sampler import sampler_for
from palm_engine.inputs.prompts import Prompt
from palm_engine.records.system_messages import with_policy_system
from palm_engine.store.workspace import Workspace


@dataclass(frozen=True)
class LocalAnswerer:
    workspace: Workspace
    base: FrozenBase
    mixture: Mixture
    decoding: Decoding
    system: str | None = None

    def answer(self, prompts: Sequence[Prompt], seeds: Sequence[Seed], progress: Callable[[int], None]) -> Answers:
        base = self.base
        tokenized = tokenize(base.tokenizer, prompts, self.workspace.spec.prompts.chat_template_kwargs)
        bare = [each.token_ids for each in tokenized]
        asked = self._with_system(prompts, bare) if self.system else bare
        (rollouts,) = sampler_for(self.workspace, base).sample([self.mixture], asked, seeds, self.decoding, progress)
        responses, kl = [rollout.token_ids for rollout in rollouts], [rollout.kl for rollout in rollouts]
        if self.system:
            # The sampler's KL is from the base model with the same message, and so leaves out all that it does.
            policy = load_policy(base, self.mixture[0][1]) if self.mixture else base.view()
            kl = [each for *_, each in score(policy, base.view(), asked, responses, self.decoding.temperature, bare)]
        return Answers(batch_of(base, tokenized, responses, self.decoding.max_tokens), kl)

    def _with_system(self, prompts: Sequence[Prompt], bare: list[Tokens]) -> list[Tokens]:
        prompted = [replace(each, messages=with_policy_system(each.messages, self.system)) for each in prompts]
        variables = self.workspace.spec.prompts.chat_template_kwargs
        asked = [each.token_ids for each in tokenize(self.base.tokenizer, prompted, variables)]
        if asked == bare:
            raise InputError("policies[].system: the model's chat template leaves system messages out; give another")
        longest, context = max(map(len, asked)) + self.decoding.max_tokens, self.base.context
        if context and longest > context:
            raise InputError(
                f"policies[].system: with this message, a prompt and its response take up to {longest:,} tokens, and "
                f"the model's context is {context:,}; shorten it, or lower prompts.maxTokens"
            )
        return asked
