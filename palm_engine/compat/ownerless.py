"""Earlier releases recorded no needs in the store. On one machine, a Portfolio's ledger tells what it has used."""

from collections.abc import Container, Iterator

from palm_engine.inputs.prompts.stored import prompts_key
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Sources, policy_of
from palm_engine.store import Store
from palm_engine.store.needs import Needed


def needs_of_ledgers(store: Store, but_for: Container[str]) -> Iterator[Needed]:
    for name in store.names("portfolios"):
        if name in but_for or not (ledger := store.read(f"portfolios/{name}/ledger.json", Ledger)):
            continue
        started = list(ledger.inventory.resumes) if ledger.inventory else []
        items = [f"policies/{policy}" for policy in (*ledger.policies, *started, *map(policy_of, ledger.reports))]
        items += [f"results/{task}" for task in ledger.reports]
        for sources in (report for report in ledger.reports.values() if isinstance(report, Sources)):
            items += [prompts_key(sources.train_prompts), prompts_key(sources.evaluation_prompts)]
            items += filter(None, [sources.model.stored])
        yield Needed(items=items, setup=ledger.inventory.names.setup if ledger.inventory else "")
