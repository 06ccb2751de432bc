"""The model card of each exported policy, and the page that lists them."""

import json
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import yaml

from palm_engine.export.routing import evaluated_request, hosted_endpoint
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.system_messages import with_policy_system
from palm_engine.spec import PortfolioSpec


class Written(NamedTuple):
    """What a policy's folder holds."""

    description: str
    base: str = ""
    """The base model's hub id or folder."""
    revision: str | None = None
    lora_rank: int | None = None
    """vLLM's setting for the adapter; None for a whole model."""
    loader: str = ""
    """The class of transformers that names the layers as they are saved."""
    is_the_base: bool = False
    """The folder holds only the tokenizer and the sampling settings."""


class Exported(NamedTuple):
    policy: Policy
    folder: str
    written: Written


def model_card(name: str, spec: PortfolioSpec, outcome: Outcome, exported: Exported) -> str:
    policy, folder, written = exported
    commit = f" at commit `{written.revision}`" if written.revision else ""
    base = "" if policy.endpoint else f" The base model is `{spec.model.name}`{commit}, whose licence applies."
    collapse = f"**Warning: this policy has collapsed: {policy.collapse}.**" if policy.collapse else ""
    measured = policy.measurement
    kl = "" if measured.kl is None else f" and {measured.kl:.2f} nats of KL from the base model"
    sections = [
        "" if policy.endpoint else f"---\n{yaml.safe_dump(_metadata(written), sort_keys=False)}---",
        f"# {folder}",
        f"Policy `{policy.id}` of the portfolio `{name}`, chosen by PALM. It is {written.description}.{base} Among the "
        f"portfolio's {len(outcome.survivors)} policies, it is the best for {policy.share:.0%} of all weightings of "
        "the objectives.",
        collapse,
        "## Weights and scores",
        _scores(outcome, policy),
        f"Scores are means over the evaluation prompts, ± one standard error. A response has "
        f"{measured.mean_tokens:.0f} tokens{kl} on average, and {measured.truncated:.0%} reach the token limit.",
        "## The portfolio's gap",
        _gap(outcome),
        "## Use",
        *(_hosted_use(spec, policy) if policy.endpoint else _local_use(spec, policy, folder, written)),
    ]
    if spec.prompts.system:
        sections += ["Prompts without a system message had this one:", _code("json", json.dumps(spec.prompts.system))]
    if policy.system:
        sections += [
            "**The policy includes this system message.** Send it with every request, after any other system message "
            "and a blank line:",
            _code("json", json.dumps(policy.system)),
        ]
    return "\n\n".join(filter(None, sections)) + "\n"


def _local_use(spec: PortfolioSpec, policy: Policy, folder: str, written: Written) -> list[str]:
    return [
        _with_transformers(spec, policy, folder, written),
        _with_vllm(spec, folder, written),
        "The evaluation sampled with these settings. `generation_config.json` holds the temperature, top-k, top-p and "
        "end tokens; give the length and any stop strings with each request.",
        _code("json", json.dumps(evaluated_request(spec), indent=2)),
    ]


def _hosted_use(spec: PortfolioSpec, policy: Policy) -> list[str]:
    endpoint = hosted_endpoint(spec, policy)
    return ["The evaluation asked this endpoint for chat completions:", _code("json", json.dumps(endpoint, indent=2))]


def portfolio_card(name: str, outcome: Outcome, names: dict[str, str], exported: Sequence[Exported]) -> str:
    folders = {each.policy.id: f"[{each.folder}]({each.folder}/README.md)" for each in exported}
    rows = [
        [
            folders.get(policy.id, f"{names[policy.id]} (not exported)"),
            f"{policy.share:.0%}",
            *(f"{reward:.4g}" for reward in policy.measurement.rewards),
        ]
        for policy in outcome.portfolio
    ]
    sections = [
        f"# {name}",
        _table(["Policy", "Share of preferences", *_labels(outcome)], rows),
        _gap(outcome),
        "A preference gives each objective a share. It goes to the policy of `routing.json` with the highest score:",
        _code(
            "python",
            'table = json.load(open("routing.json"))\n'
            'preference = table["default_preference"]  # one share for each of table["objectives"]\n'
            'policy = max(table["policies"], key=lambda each: sum(w * x for w, x in zip(preference, each["scaled"])))',
        ),
    ]
    return "\n\n".join(sections) + "\n"


def _metadata(written: Written) -> dict[str, object]:
    library = "peft" if written.lora_rank else "transformers"
    # The hub refuses a base model that is not one of its own.
    base = {"base_model": written.base} if written.revision else {}
    return {"library_name": library, "pipeline_tag": "text-generation", **base, "tags": ["palm"]}


def _labels(outcome: Outcome) -> list[str]:
    pairs = zip(outcome.objectives, outcome.minimized, strict=True)
    return [f"{name} (less is better)" if minimized else name for name, minimized in pairs]


def _scores(outcome: Outcome, policy: Policy) -> str:
    rows = [
        [
            label,
            f"{policy.weight[index]:.3g}" if policy.weight else "not stated",
            *(
                f"{each.rewards[index]:.4g} ± {each.errors[index]:.2g}" if each else "not measured"
                for each in (policy.measurement, outcome.base)
            ),
        ]
        for index, label in enumerate(_labels(outcome))
    ]
    return _table(["Objective", "Weight in training", "Score", "Base model's score"], rows)


def _gap(outcome: Outcome) -> str:
    gap = outcome.pool_gap
    measured = (
        f"For every weighting, the best of the {len(outcome.survivors)} survivors is within {gap.epsilon:.1%} of the "
        f"best of all {len(outcome.pool)} policies, or {gap.delta:.3f} with each objective scaled from 0 to 1. That is "
        "measured on the evaluation prompts, and holds for the survivors together, not for one alone."
    )
    bound = f"Its bound on other prompts: {outcome.estimates.bound}." if outcome.estimates else ""
    warnings = "\n".join(f"- {_as_text(warning)}" for warning in outcome.warnings)
    return "\n\n".join(filter(None, [measured, bound, warnings]))


def _with_transformers(spec: PortfolioSpec, policy: Policy, folder: str, written: Written) -> str:
    trust = ", trust_remote_code=True" if spec.model.trust_remote_code else ""
    revision = f", revision={written.revision!r}" if written.revision else ""
    stop = f", stop_strings={spec.prompts.stop!r}, tokenizer=tokenizer" if spec.prompts.stop else ""
    loading = [f"model = transformers.{written.loader}.from_pretrained(folder{trust})"]
    if written.lora_rank or written.is_the_base:
        loading = [
            f"model = transformers.{written.loader}.from_pretrained({written.base!r}{revision}{trust})",
            *(["model.load_adapter(folder)  # needs peft"] if written.lora_rank else []),
            "model.generation_config = transformers.GenerationConfig.from_pretrained(folder)",
        ]
    system = [{"role": "system", "content": spec.prompts.system}] if spec.prompts.system else []
    messages = with_policy_system([*system, {"role": "user", "content": "Why is the sky blue?"}], policy.system)
    lines = [
        "import transformers\n",
        f"folder = {folder!r}",
        f"tokenizer = transformers.AutoTokenizer.from_pretrained(folder{trust})",
        *loading,
        f"messages = {messages!r}",
        "inputs = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors='pt')",
        f"output = model.generate(**inputs, max_new_tokens={evaluated_request(spec)['max_tokens']}{stop})",
        "print(tokenizer.decode(output[0, inputs['input_ids'].shape[1] :], skip_special_tokens=True))",
    ]
    return _code("python", "\n".join(lines))


def _with_vllm(spec: PortfolioSpec, folder: str, written: Written) -> str:
    words = ["vllm", "serve", folder]
    if written.lora_rank or written.is_the_base:
        words[2:] = [written.base, *(["--revision", written.revision] if written.revision else [])]
        words += ["--tokenizer", folder, "--generation-config", folder]
        adapter = ["--enable-lora", "--max-lora-rank", str(written.lora_rank), "--lora-modules", f"{folder}={folder}"]
        words += adapter if written.lora_rank else ["--served-model-name", folder]
    words += ["--trust-remote-code"] if spec.model.trust_remote_code else []
    return _code("sh", f"{shlex.join(words)}  # then ask for the model {folder}")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _code(language: str, text: str) -> str:
    """The users' text in it is one line of JSON or Python, which cannot close the block."""
    return f"```{language}\n{text}\n```"


def _as_text(text: str) -> str:
    return "".join(f"\\{character}" if character in "\\`*_[]<>&" else character for character in " ".join(text.split()))
