"""The answers of a policy that PALM runs itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from palm_engine.evaluation.evaluator import Answers
from palm_engine.generation.models import FrozenBase
from palm_engine.generation.policies import load_policy
from palm_engine.generation.sampling import Decoding, Mixture, Seed
from palm_engine.generation.scoring import score
from palm_engine.generation.tokenizing import batch_of, tokenize, with_system
from palm_engine.generation.vllm_sampler import sampler_for
from palm_engine.inputs.prompts import Prompt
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
        asked = with_system(self.workspace.spec, base, tokenized, self.system, self.decoding.max_tokens)
        (rollouts,) = sampler_for(self.workspace, base).sample([self.mixture], asked, seeds, self.decoding, progress)
        responses, kl = [rollout.token_ids for rollout in rollouts], [rollout.kl for rollout in rollouts]
        if self.system:
            # The sampler's KL is from the base model with the same message, and so leaves out all that it does.
            policy = load_policy(base, self.mixture[0][1]) if self.mixture else base.view()
            kl = [each for *_, each in score(policy, base.view(), asked, responses, self.decoding.temperature, bare)]
        return Answers(batch_of(base, tokenized, responses, self.decoding.max_tokens), kl)
