"""Each shortcut against the plain computation."""

import copy

import pytest

from tests.tasks import making

pytestmark = pytest.mark.slow

KNOWN = ["llama", "mistral", "qwen2", "qwen3"]
OTHERS = ["gpt2", "gemma2", "windowed", "mamba"]
PROMPTS = [(5, 6, 7, 8, 9), (5, 6, 7, 8, 9), (5, 6, 10), (5, 6, 7, 11, 12, 13, 14), (5, 6, 10)]
STOPS = [1, 2, 3]


def tiny(architecture):
    import torch
    from transformers import AutoConfig, AutoModelForCausalLM

    settings = {"vocab_size": 32, "hidden_size": 32, "num_hidden_layers": 3, "initializer_range": 0.2}
    if architecture != "mamba":
        settings |= {"num_attention_heads": 4}
    if architecture not in ("gpt2", "mamba"):
        settings |= {"num_key_value_heads": 2, "head_dim": 8, "intermediate_size": 48}
    if architecture in ("mistral", "windowed"):
        architecture, settings["sliding_window"] = "mistral", 4 if architecture == "windowed" else None
    torch.manual_seed(0)
    config = AutoConfig.for_model(architecture, bos_token_id=0, eos_token_id=1, pad_token_id=0, **settings)
    return AutoModelForCausalLM.from_config(config).eval().requires_grad_(False)


def altered(model, seed):
    """Shares every weight but those of the last block."""
    import torch

    torch.manual_seed(seed)
    last = next(module for module in model.modules() if isinstance(module, torch.nn.ModuleList))[-1]
    own = {id(weight) for weight in last.parameters()}
    memo = {
        id(w): torch.nn.Parameter(w + 0.1 * torch.randn_like(w) if id(w) in own else w.data, False)
        for w in model.parameters()
    }
    return copy.deepcopy(model, memo)


def plain_logits(model, prompt, response):
    import torch

    return model(torch.tensor([[*prompt, *response]])).logits[0, len(prompt) - 1 : -1]


@pytest.mark.parametrize("architecture", ["llama", "granite", *OTHERS])
def test_scoring_holds_few_logits_however_long_a_response_is(architecture, monkeypatch):
    import torch

    from palm_engine.generation import scoring

    base = tiny(architecture)
    # Gemma 2 and Granite change their logits after the output layer.
    base.config.final_logit_softcapping, base.config.logits_scaling = 2.0, 3.0
    policy, held = altered(base, 1), []
    responses = [[(row + 3 * at) % 32 for at in range(length)] for row, length in enumerate((60, 1, 9, 2, 17))]
    monkeypatch.setitem(scoring._MAX_LOGITS, "cpu", 7 * 32)
    with policy.get_output_embeddings().register_forward_hook(lambda _, __, logits: held.append(logits.numel())):
        scored = scoring.score(policy, base, PROMPTS, responses, 0.8)

    assert max(held) == 7 * 32
    for prompt, response, (own, bases, kl) in zip(PROMPTS, responses, scored, strict=True):
        one, other = ((plain_logits(model, prompt, response) / 0.8).log_softmax(-1) for model in (policy, base))
        chosen = torch.stack([one, other])[:, range(len(response)), response]
        assert own + bases == pytest.approx(chosen.flatten().tolist(), abs=1e-4)
        assert kl == pytest.approx(float((one.exp() * (one - other)).sum()), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("architecture", KNOWN + OTHERS)
def test_a_mixtures_probabilities_and_kl_equal_those_of_each_sequence_alone(architecture):
    import torch

    from palm_engine.generation.blocks import KNOWN_ARCHITECTURES, is_known, shared_blocks
    from palm_engine.generation.sampling import Decoding
    from palm_engine.generation.transformers_sampler import sample_batches

    base = tiny(architecture)
    first, second = altered(base, 1), altered(base, 2)
    decoding = Decoding(max_tokens=12, stop_ids=STOPS, temperature=0.8)

    (rollouts,) = sample_batches(
        [(0.3, first), (0.7, second)], PROMPTS, [(row,) for row in range(5)], decoding, 8, base
    )

    assert set(KNOWN) == set(KNOWN_ARCHITECTURES)
    assert is_known(base) == (architecture in KNOWN)
    assert architecture not in KNOWN or shared_blocks([first, second, base]) == 2
    assert len({len(rollout.token_ids) for rollout in rollouts}) > 1
    for prompt, rollout in zip(PROMPTS, rollouts, strict=True):
        ids = rollout.token_ids
        mixed = 0.3 * plain_logits(first, prompt, ids) + 0.7 * plain_logits(second, prompt, ids)
        policy, reference = (mixed / 0.8).log_softmax(-1), (plain_logits(base, prompt, ids) / 0.8).log_softmax(-1)
        assert rollout.log_probs == pytest.approx(policy[torch.arange(len(ids)), ids].tolist(), abs=1e-4)
        assert rollout.kl == pytest.approx(float((policy.exp() * (policy - reference)).sum()), rel=1e-3, abs=1e-5)
        assert not set(ids[:-1]) & set(STOPS)
        assert ids[-1] in STOPS or len(ids) == 12


@pytest.mark.parametrize("architecture", ["llama", "gpt2"])
def test_greedy_decoding_equals_generate_and_the_batch_size_changes_nothing(architecture):
    import torch

    from palm_engine.generation.sampling import Decoding
    from palm_engine.generation.transformers_sampler import sample_batches

    model, prompts = tiny(architecture), [*PROMPTS, (4,)]

    def answers(batch_size, **settings):
        decoding = Decoding(max_tokens=10, stop_ids=STOPS, **settings)
        batches = sample_batches([(1.0, model)], prompts, [(row,) for row in range(6)], decoding, batch_size)
        return [each.token_ids for batch in batches for each in batch]

    generated = [
        model.generate(torch.tensor([prompt]), max_new_tokens=10, eos_token_id=STOPS)[0, len(prompt) :].tolist()
        for prompt in prompts
    ]
    assert answers(batch_size=4, greedy=True) == generated
    assert answers(batch_size=1) == answers(batch_size=6) != generated


@pytest.mark.parametrize(("top_k", "top_p"), [(0, 1.0), (5, 1.0), (0, 0.6), (6, 0.8), (99, 1.0)])
def test_tokens_are_drawn_from_the_distribution_that_transformers_would_use(top_k, top_p):
    import torch
    from transformers import TopKLogitsWarper, TopPLogitsWarper

    from palm_engine.generation.sampling import Decoding
    from palm_engine.generation.transformers_sampler import choose

    logits = torch.randn(1, 20, generator=torch.Generator().manual_seed(0))
    expected = TopPLogitsWarper(top_p)(None, TopKLogitsWarper(top_k or 20)(None, logits)).softmax(-1)[0]
    uniform = torch.arange(4000, dtype=torch.float64) / 4000

    tokens = choose(logits.log_softmax(-1).expand(4000, -1), uniform, Decoding(1, [], top_k=top_k, top_p=top_p))

    assert (tokens.bincount(minlength=20) / 4000).tolist() == pytest.approx(expected.tolist(), abs=5e-4)
    assert expected[tokens].min() > 0


def test_packed_weights_give_the_plain_product_and_never_a_stale_one(monkeypatch):
    import torch

    from palm_engine.generation.packed import pack, use_packs

    monkeypatch.setattr("palm_engine.generation.packed._LEAST_WEIGHTS", 0)
    plain = tiny("qwen2")
    for name, weight in plain.named_parameters():
        if name.endswith("bias"):
            weight.normal_()
    packed, ids = copy.deepcopy(plain), torch.tensor([PROMPTS[0]] * 3)
    if not (packs := pack(packed)):
        pytest.skip("this build of torch has no oneDNN")
    use_packs(packed, packs)

    with torch.no_grad(), torch.profiler.profile() as profile:
        torch.testing.assert_close(packed(ids).logits, plain(ids).logits, atol=1e-4, rtol=1e-4)
    assert "mkldnn::_linear_pointwise" in {event.name for event in profile.events()}
    packed.lm_head.weight.data = torch.zeros_like(packed.lm_head.weight)
    with torch.no_grad():
        assert not packed(ids).logits.any()


def trainer_for(runs):
    from palm_engine.generation.base import base_model
    from palm_engine.training.grpo import build_trainer
    from palm_engine.training.layout import Layout

    runs.do(runs.tasks.base())
    workspace, task = runs.workspace(), runs.tasks.trained((1, 1))
    return build_trainer(
        workspace, making(task).run, base_model(workspace, task.sources.model), Layout(), workspace.scratch
    )


@pytest.mark.parametrize("architecture", KNOWN)
@pytest.mark.parametrize(("method", "frozen"), [("lora", 2), ("full", 0)])
def test_the_tree_and_the_recorded_blocks_give_trls_own_loss_and_gradient(runs, architecture, method, frozen):
    import torch

    from tests.tiny_models import chat_tokenizer

    model = tiny(architecture)
    model.resize_token_embeddings(512, mean_resizing=False)
    # Many ways to stop, so that responses differ in length.
    model.generation_config.eos_token_id = list(range(400, 480))
    model.save_pretrained(runs.root / "model")
    chat_tokenizer().save_pretrained(runs.root / "model")
    trainer = trainer_for(runs.changed(model={"name": "model"}, training={"method": method, "temperature": 0.9}))
    trained = [weight for weight in trainer.model.parameters() if weight.requires_grad]
    for weight in trained:
        weight.data += 0.05 * torch.randn_like(weight)
    trainer.model.train()
    trainer.current_gradient_accumulation_steps = 1
    widths = []
    trainer._inner.model.layers[-1].register_forward_hook(lambda _, __, output: widths.append(output.shape[:2]))

    def step(known):
        trainer._known = known
        batch = trainer._generate_and_score_completions([{"prompt": "0"}] * 4 + [{"prompt": "3"}] * 4)
        loss = trainer.compute_loss(trainer.model, batch)
        gradient = torch.cat([part.flatten() for part in torch.autograd.grad(loss, trained)])
        return (batch["ref_per_token_logps"] * batch["completion_mask"], loss, gradient), widths[-1]

    (fast, tree), (plain, padded) = step(known=True), step(known=False)

    assert (trainer._frozen, bool(trainer._states)) == (frozen, bool(frozen))
    assert (tree[0], padded[0]) == (1, 8)
    assert 2 * tree.numel() < padded.numel()
    assert plain[2].norm() > 0.01
    torch.testing.assert_close(fast, plain, atol=1e-4, rtol=1e-3)


def test_another_architecture_trains_on_the_plain_paths(runs):
    from tests.tiny_models import chat_tokenizer

    model = tiny("gpt2")
    model.resize_token_embeddings(512, mean_resizing=False)
    model.save_pretrained(runs.root / "model")
    chat_tokenizer(pad=False).save_pretrained(runs.root / "model")

    _, measured = runs.changed(model={"name": "model"}).train()

    assert measured.kl > 0.01


def test_long_responses_are_not_put_in_one_row():
    from palm_engine.training.tree import grow

    short, long = (grow([(1,) * 50] * 8, [(2,) * length] * 8) for length in (30, 900))

    assert short.is_cheaper(8 * 80, 80, hidden_size=576)
    assert not long.is_cheaper(8 * 950, 950, hidden_size=576)


def test_the_expected_gradient_is_that_of_reward_less_beta_times_kl():
    """Over every pair of responses of a policy with two tokens to choose from, twice."""
    from itertools import product

    import torch

    from palm_engine.training.objective import token_advantages

    torch.manual_seed(0)
    beta, reward = 0.7, torch.randn(4, dtype=torch.float64)
    logits, reference = torch.randn(3, 2, dtype=torch.float64, requires_grad=True), torch.randn(3, 2).double()

    def log_probs(table):
        rows = table.log_softmax(-1)
        return torch.stack([torch.stack([rows[0, a], rows[1 + a, b]]) for a, b in product(range(2), repeat=2)])

    policy, base = log_probs(logits), log_probs(reference)
    chance = policy.sum(1).exp()
    objective = (chance * (reward - beta * (policy - base).sum(1))).sum()
    expected_loss = 0
    for pair in map(list, product(range(4), repeat=2)):
        advantages = token_advantages(reward[pair] - reward[pair].mean(), (policy - base)[pair].detach(), beta, 2)
        # TRL's loss for each token, with its corrected KL term.
        ratio, gap = (policy - policy.detach())[pair].exp(), (base - policy)[pair]
        loss = ratio * (beta * (gap.exp() - gap - 1) - advantages)
        expected_loss = expected_loss + chance[pair].prod().detach() * loss.sum() / 2

    (wanted,) = torch.autograd.grad(objective, logits, retain_graph=True)
    torch.testing.assert_close(-torch.autograd.grad(expected_loss, logits)[0], wanted)
