"""The baseline in benchmarks/training.py: what one would write with TRL alone, to train and evaluate one weight.

It takes its settings, prompts, rewards and reward scale from PALM, so that both sides do the same job.
Usage: training_plain.py MANIFEST STORE TASK_JSON OUTPUT_FOLDER
"""

import json
import sys
from pathlib import Path

import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl import GRPOConfig, GRPOTrainer

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.generation.machine import device_for, number_type
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.rewards import Batch, load_rewards
from palm_engine.spec import load_manifest
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Evaluate

manifest, store, task, output = (
    Path(sys.argv[1]),
    Store(sys.argv[2]),
    Evaluate.model_validate_json(sys.argv[3]),
    Path(sys.argv[4]),
)
spec = load_manifest(manifest).spec
training, device = spec.training, device_for(spec.jobs)
rewards = load_rewards(Workspace(spec, store, manifest.parent, output), task.sources)
calibration = store.read(calibration_key(task.calibration), Calibration)
tokenizer = AutoTokenizer.from_pretrained(spec.model.name, padding_side="left")
tokenizer.chat_template = spec.prompts.chat_template or tokenizer.chat_template
model = AutoModelForCausalLM.from_pretrained(spec.model.name, dtype=number_type(device))


def scores(prompts, completion_ids):
    bodies = [[token for token in ids if token != tokenizer.eos_token_id] for ids in completion_ids]
    texts = tokenizer.batch_decode(bodies, skip_special_tokens=True)
    truncated = [tokenizer.eos_token_id not in ids for ids in completion_ids]
    batch = Batch([Prompt(messages, None) for messages in prompts], texts, bodies, truncated, training.max_tokens)
    return calibration.scaled(list(zip(*(reward(batch) for reward in rewards), strict=True)))


def weighted(prompts, completion_ids, **_):
    return (scores(prompts, completion_ids) @ task.weight).tolist()


def conversations(digest):
    return [list(prompt.messages) for prompt in stored_prompts(store, digest)]


blocks = model.config.num_hidden_layers
trainer = GRPOTrainer(
    model=model,
    processing_class=tokenizer,
    reward_funcs=weighted,
    train_dataset=Dataset.from_dict({"prompt": conversations(task.sources.train_prompts)}),
    peft_config=LoraConfig(
        task_type="CAUSAL_LM",
        r=training.lora.rank,
        lora_alpha=training.lora.alpha,
        target_modules=training.lora.target_modules,
        layers_to_transform=list(range(blocks - training.lora.last_layers, blocks)),
    ),
    args=GRPOConfig(
        output_dir=str(output),
        max_steps=training.steps,
        learning_rate=training.learning_rate,
        lr_scheduler_type="constant",
        per_device_train_batch_size=training.prompts_per_step * training.group_size,
        num_generations=training.group_size,
        max_completion_length=training.max_tokens,
        top_k=training.top_k,
        temperature=training.temperature,
        beta=training.beta,
        loss_type="dr_grpo",
        scale_rewards="none",
        seed=training.seed,
        gradient_checkpointing=False,
        use_cpu=device.type == "cpu",
        bf16=model.dtype == torch.bfloat16,
        save_strategy="no",
        report_to="none",
    ),
)
trainer.train()
trainer.save_model(str(output))

policy, held_out, values = trainer.model.eval(), conversations(task.sources.evaluation_prompts), []
for start in range(0, len(held_out), spec.jobs.micro_batch_size):
    prompts = held_out[start : start + spec.jobs.micro_batch_size]
    inputs = tokenizer.apply_chat_template(prompts, add_generation_prompt=True, padding=True, return_tensors="pt")
    inputs = inputs.to(device)
    with torch.no_grad():
        sampling = {"do_sample": True, "top_k": training.top_k, "max_new_tokens": training.max_tokens}
        sampling["temperature"] = training.temperature
        sampled = policy.generate(**inputs, **sampling, use_cache=True)
        new = sampled[:, inputs["input_ids"].shape[1] :]
        ended = new == tokenizer.eos_token_id
        real = ended.cumsum(dim=1) - ended.long() == 0
        mask = torch.cat([inputs["attention_mask"], real], dim=1)
        # TRL's own scoring, which never holds all the logits.
        own = trainer._get_per_token_logps_and_entropies(policy, sampled, mask, new.shape[1])[0]
        with policy.disable_adapter():
            base = trainer._get_per_token_logps_and_entropies(policy, sampled, mask, new.shape[1])[0]
    kl = ((own - base) * real).sum(dim=1, keepdim=True).cpu().numpy()
    values += (scores(prompts, new.tolist()) - training.beta * kl).tolist()
(output / "values.json").write_text(json.dumps(torch.tensor(values).mean(dim=0).tolist()))
