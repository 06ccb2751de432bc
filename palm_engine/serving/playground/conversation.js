// The conversation. With two preferences each has its own: it goes on from its own earlier answers.

const $ = (id) => document.getElementById(id);
const copyOf = (id) => $(id).content.firstElementChild.cloneNode(true);

async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (unfinished + read.value).split("\n");
    unfinished = lines.pop();
    for (const line of lines.filter((candidate) => candidate.startsWith("data:"))) {
      const data = line.slice("data:".length).trim();
      if (data === "[DONE]") return;
      yield JSON.parse(data);
    }
  }
  throw new Error("The answer was cut off. Ask again.");
}

/** What is wrong with an answer whose stream ended in good order, if anything. */
function faultOf(card, finish) {
  if (finish === "abort") return "The server ended this answer before it was finished. Ask again.";
  if (card.querySelector(".text").textContent.trim()) return null;
  if (card.querySelector(".reasoning").hidden) return "The answer is empty.";
  return `The policy only reasoned, and gave no answer.${finish === "length" ? " Raise Max tokens." : ""}`;
}

/** `page` has the preferences (`sides`), the request's `settings`, and the survivors (`policyOf`, `colourOf`). */
export function setUpConversation(call, page) {
  let turns = [];
  let running = null;

  function messagesFor(side) {
    const earlier = turns.flatMap(({ prompt, cards }) => {
      const content = (cards[side] ?? cards[0]).querySelector(".text").textContent;
      // Chat templates want the roles to alternate, so a prompt that got no answer is left out.
      return content ? [{ role: "user", content: prompt }, { role: "assistant", content }] : [];
    });
    return [...($("system").value ? [{ role: "system", content: $("system").value }] : []), ...earlier];
  }

  async function streamInto(card, request, signal) {
    const body = JSON.stringify({ ...request, stream: true, stream_options: { include_usage: true } });
    const started = performance.now();
    const response = await call("v1/chat/completions", { method: "POST", body, signal });
    const header = (name) => response.headers.get(`x-palm-${name}`);
    const wanted = header("fallback-from");
    const wasAsleep = page.policyOf(wanted)?.asleep;
    card.querySelector(".name").textContent = header("policy-name");
    card.querySelector(".name").title = card.dataset.policy = header("policy");
    card.dataset.answer = header("answer");
    card.style.setProperty("--colour", page.colourOf(header("policy")));
    let tokens, finish;
    for await (const event of events(response)) {
      if (event.error) throw new Error(event.error.message);
      const delta = event.choices?.[0]?.delta;
      const reasoning = delta?.reasoning ?? delta?.reasoning_content;
      if (reasoning) {
        card.querySelector(".reasoning").hidden = false;
        card.querySelector(".reasoning p").append(reasoning);
      }
      card.querySelector(".text").append(delta?.content ?? "");
      finish = event.choices?.[0]?.finish_reason ?? finish;
      tokens = event.usage?.completion_tokens ?? tokens;
    }
    const fault = faultOf(card, finish);
    if (fault) throw new Error(fault);
    return [
      header("release") && `release ${header("release")}`,
      tokens && `${tokens} tokens`,
      `${((performance.now() - started) / 1000).toFixed(1)} s`,
      finish === "length" && "stopped at the token limit",
      wanted && `standing in for ${page.policyOf(wanted)?.name ?? "another policy"}, which is ${wasAsleep ? "waking" : "down"}`,
    ].filter(Boolean).join(" · ");
  }

  async function answer(card, request, signal) {
    const note = card.querySelector(".note");
    card.setAttribute("aria-busy", true);
    try {
      note.textContent = await streamInto(card, request, signal);
    } catch (error) {
      const isLost = error instanceof TypeError;
      note.textContent = signal.aborted ? "Stopped." : isLost ? "The connection to the router was lost. Ask again." : error.message;
      note.classList.toggle("problem", !signal.aborted);
      if (!card.dataset.policy) card.querySelector(".name").textContent = "No answer";
    }
    card.setAttribute("aria-busy", false);
    card.querySelector(".rating").hidden = !card.dataset.answer;
  }

  async function rate(card, button) {
    const buttons = [...card.querySelectorAll(".rating button")];
    const said = card.querySelector(".rated");
    if (button.getAttribute("aria-pressed") === "true") return;
    buttons.forEach((each) => (each.disabled = true));
    try {
      await call("v1/feedback", { method: "POST", body: JSON.stringify({ id: card.dataset.answer, rating: button.value }) });
      buttons.forEach((each) => each.setAttribute("aria-pressed", each === button));
      said.textContent = "";
    } catch (error) {
      said.textContent = `The rating was not sent: ${error.message}`;
    }
    buttons.forEach((each) => (each.disabled = false));
  }

  function cardFor({ label }) {
    const card = copyOf("answer");
    card.querySelector(".preference").textContent = label;
    for (const button of card.querySelectorAll(".rating button")) button.addEventListener("click", () => rate(card, button));
    return card;
  }

  async function ask(prompt) {
    const sides = page.sides();
    const requests = sides.map(({ model }, side) => (
      { model, messages: [...messagesFor(side), { role: "user", content: prompt }], ...page.settings() }
    ));
    const cards = sides.map(cardFor);
    const turn = copyOf("turn");
    turn.querySelector(".question").textContent = prompt;
    turn.querySelector(".answers").append(...cards);
    turns.push({ prompt, cards });
    $("turns").append(turn);
    $("prompt").value = "";
    setRunning(new AbortController());
    turn.scrollIntoView({ block: "nearest" });
    await Promise.all(cards.map((card, side) => answer(card, requests[side], running.signal)));
    const [first, second] = cards.map((card) => card.querySelector(".text").textContent);
    if (!first && !second) $("prompt").value ||= prompt;
    else if (cards[0].dataset.policy === cards[1]?.dataset.policy) remark(turn, "The same policy gave both answers. Move the sliders further apart.");
    else if (first === second) remark(turn, "Both policies answered alike. They differ most on prompts like those that they were trained on.");
    setRunning(null);
  }

  function remark(turn, text) {
    turn.querySelector(".remark").textContent = text;
  }

  function setRunning(controller) {
    running = controller;
    $("send").disabled = $("restart").disabled = Boolean(controller);
    $("stop").hidden = !controller;
    $("hint").hidden = turns.length > 0;
    $("restart").hidden = turns.length === 0;
  }

  $("ask").addEventListener("submit", (event) => {
    event.preventDefault();
    if (running) return;
    if ($("prompt").value.trim()) ask($("prompt").value);
    else $("prompt").focus();
  });
  $("prompt").addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    $("ask").requestSubmit();
  });
  $("stop").addEventListener("click", () => running?.abort());
  $("restart").addEventListener("click", () => {
    // So that the same prompt can be put to another preference.
    $("prompt").value ||= turns[0].prompt;
    turns = [];
    $("turns").replaceChildren();
    setRunning(null);
  });
}
