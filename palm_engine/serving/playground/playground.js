// Everything that comes from a person, a model or the spec goes into the page as textContent.

import { setUpQuiz } from "./quiz.js";

const COLOURS = ["#17917a", "#e08a1e", "#5b6ee1", "#d1517f", "#3aa3d4", "#8a9a2b", "#9a62c9", "#a8734a"];
const REFRESH_MS = 3000;

const $ = (id) => document.getElementById(id);
const copyOf = (id) => $(id).content.firstElementChild.cloneNode(true);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

let key = "";
let portfolio = null;
let names = [];
let shares = [];
let routeRequests = 0;
let running = null;

async function call(path, options = {}) {
  const headers = { "content-type": "application/json", ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { ...options, headers });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  const error = new Error(body?.error?.message ?? `The router answered ${response.status}.`);
  throw Object.assign(error, { status: response.status });
}

function showProblem(text) {
  $("problem").textContent = text;
  $("problem").hidden = !text;
}

// The portfolio

async function refresh() {
  const tried = key;
  try {
    adopt(await (await call("v1/portfolio")).json());
    showProblem("");
  } catch (error) {
    if (tried !== key) return;
    if (error.status !== 401) return showProblem(`Cannot reach the router: ${error.message}`);
    $("playground").hidden = true;
    $("unlock").hidden = false;
    $("key").focus();
    showProblem(key ? "That key was not accepted." : "");
  }
}

function adopt(latest) {
  $("unlock").hidden = true;
  $("playground").hidden = false;
  if (JSON.stringify(latest) === JSON.stringify(portfolio)) return;
  if (JSON.stringify(settingsOf(latest)) !== JSON.stringify(portfolio && settingsOf(portfolio))) showSettings(latest);
  portfolio = latest;
  $("quiz").hidden = !latest.quiz;
  const objectives = latest.objectives.map((objective) => objective.name);
  if (objectives.join() !== names.join()) {
    names = objectives;
    shares = names.map((name) => latest.default_preference[name]);
  }
  document.title = `${latest.name} · PALM playground`;
  $("name").textContent = latest.name;
  const [ready, asleep] = ["ready", "asleep"].map((state) => latest.policies.filter((policy) => policy[state]).length);
  $("health").textContent = `${ready} of ${latest.policies.length} policies ready${asleep ? `, ${asleep} asleep` : ""}`;
  $("sliders").replaceChildren(...latest.objectives.map(sliderFor));
  $("profiles").replaceChildren(
    ...[["default", latest.default_preference], ...Object.entries(latest.profiles)].map(profileButton),
  );
  $("policies").replaceChildren(...latest.policies.map(rowFor));
  showPreference();
}

/** By the id of each setting's input. */
function settingsOf({ evaluation, request_defaults }) {
  return { system: evaluation.system, tokens: evaluation.max_tokens, temperature: request_defaults.temperature };
}

function showSettings(latest) {
  for (const [id, value] of Object.entries(settingsOf(latest))) $(id).value = value ?? "";
  $("system-box").open = Boolean(latest.evaluation.system);
}

const policyOf = (id) => portfolio.policies.find((policy) => policy.policy === id);

function colourOf(id) {
  return COLOURS[Math.max(0, portfolio.policies.findIndex((policy) => policy.policy === id)) % COLOURS.length];
}

function sliderFor(objective, index) {
  const slider = copyOf("slider");
  const input = slider.querySelector("input");
  const label = objective.direction === "minimize" ? `less ${objective.name}` : objective.name;
  slider.querySelector(".name").textContent = label;
  input.setAttribute("aria-label", label);
  slider.htmlFor = input.id = `share-${index}`;
  input.addEventListener("input", () => {
    shares = withShare(index, input.value / 100);
    showPreference();
  });
  return slider;
}

function profileButton([name, preference]) {
  const button = document.createElement("button");
  button.textContent = name;
  button.addEventListener("click", () => setPreference(preference));
  return button;
}

function rowFor(policy) {
  const row = copyOf("policy");
  row.dataset.policy = row.querySelector(".name").title = policy.policy;
  row.querySelector(".name").textContent = policy.name;
  row.style.setProperty("--colour", colourOf(policy.policy));
  row.querySelector(".rewards").textContent = names.map((n) => `${n} ${+policy.rewards[n].toPrecision(3)}`).join(" · ");
  return row;
}

// The preference

function setPreference(preference) {
  shares = names.map((objective) => preference[objective]);
  showPreference();
}

/** One share set, and the rest dividing what is left as they did before. */
function withShare(index, share) {
  const others = sum(shares.filter((_, i) => i !== index));
  return shares.map((old, i) => (i === index ? share : (1 - share) * (others > 0 ? old / others : 1 / (shares.length - 1))));
}

const modelString = () => names.map((name, i) => `${name}=${+shares[i].toFixed(3)}`).join("+");

function trackFor(index) {
  const stops = Array.from({ length: 100 }, (_, percent) => {
    const preference = withShare(index, (percent + 0.5) / 100);
    const values = portfolio.policies.map((policy) => sum(names.map((name, i) => preference[i] * policy.scaled[name])));
    return `${colourOf(portfolio.policies[values.indexOf(Math.max(...values))].policy)} ${percent}% ${percent + 1}%`;
  });
  return `linear-gradient(to right, ${stops.join()})`;
}

async function showPreference() {
  [...$("sliders").children].forEach((slider, index) => {
    const percent = Math.round(shares[index] * 100);
    slider.querySelector("input").value = percent;
    slider.querySelector("output").textContent = `${percent}%`;
    slider.style.setProperty("--track", trackFor(index));
  });
  $("model").textContent = `model="${modelString()}"`;
  // The router says which policy is selected; only the tracks' colours are worked out here.
  const request = ++routeRequests;
  try {
    const route = await (await call(`v1/route?model=${encodeURIComponent(modelString())}`)).json();
    if (request === routeRequests) showRoute(route);
  } catch {
    portfolio = { ...portfolio, stale: true }; // The next refresh then draws everything again.
  }
}

function showRoute(route) {
  $("selected").textContent = route.name;
  $("sliders").style.setProperty("--chosen", colourOf(route.policy));
  for (const row of $("policies").children) {
    const policy = [route, ...route.alternatives].find((candidate) => candidate.policy === row.dataset.policy);
    if (!policy) continue;
    row.setAttribute("aria-current", policy === route);
    row.style.setProperty("--value", Math.min(1, Math.max(0, policy.value)));
    row.querySelector(".value").textContent = policy.value.toFixed(2);
    const state = row.querySelector(".state");
    const isDown = !policy.ready && !policy.asleep;
    const words = [policy === route && "selected", policy.asleep && "asleep", isDown && "not ready"];
    state.textContent = words.filter(Boolean).join(", ");
    state.classList.toggle("problem", isDown);
  }
}

// Answers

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
  throw new Error("The answer was cut off.");
}

async function streamInto(card, prompt, signal) {
  const system = $("system").value ? [{ role: "system", content: $("system").value }] : [];
  const number = (id) => ($(id).value === "" ? undefined : Number($(id).value));
  const body = JSON.stringify({
    model: modelString(),
    messages: [...system, { role: "user", content: prompt }],
    max_tokens: number("tokens"),
    // The router knows whether a hosted model takes the usual one.
    temperature: number("temperature") === portfolio.request_defaults.temperature ? undefined : number("temperature"),
    stream: true,
    stream_options: { include_usage: true },
  });
  const started = performance.now();
  const response = await call("v1/chat/completions", { method: "POST", body, signal });
  const [policy, wanted] = ["x-palm-policy", "x-palm-fallback-from"].map((name) => response.headers.get(name));
  const wasAsleep = policyOf(wanted)?.asleep;
  card.querySelector(".name").textContent = response.headers.get("x-palm-policy-name");
  card.querySelector(".name").title = policy;
  card.style.setProperty("--colour", colourOf(policy));
  let tokens, finish;
  for await (const event of events(response)) {
    if (event.error) throw new Error(event.error.message);
    card.querySelector(".text").append(event.choices?.[0]?.delta?.content ?? "");
    finish = event.choices?.[0]?.finish_reason ?? finish;
    tokens = event.usage?.completion_tokens ?? tokens;
  }
  return [
    tokens && `${tokens} tokens`,
    `${((performance.now() - started) / 1000).toFixed(1)} s`,
    finish === "length" && "stopped at the token limit",
    wanted && `standing in for ${policyOf(wanted)?.name ?? wanted}, which is ${wasAsleep ? "waking" : "down"}`,
  ].filter(Boolean).join(" · ");
}

async function ask() {
  const card = copyOf("answer");
  const note = card.querySelector(".note");
  const prompt = $("prompt").value || $("prompt").placeholder;
  card.querySelector(".question").textContent = prompt;
  card.querySelector(".preference").textContent = names.map((n, i) => `${n} ${Math.round(shares[i] * 100)}%`).join(" · ");
  $("answers").prepend(card);
  $("hint").hidden = true;
  setRunning(card, new AbortController());
  try {
    note.textContent = await streamInto(card, prompt, running.signal);
  } catch (error) {
    note.textContent = running.signal.aborted ? "Stopped." : error.message;
    note.classList.toggle("problem", !running.signal.aborted);
    if (!card.style.getPropertyValue("--colour")) card.querySelector(".name").textContent = "No answer";
  }
  setRunning(card, null);
}

function setRunning(card, controller) {
  running = controller;
  card.setAttribute("aria-busy", Boolean(controller));
  $("send").hidden = Boolean(controller);
  $("stop").hidden = !controller;
}

$("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  if (!running) ask();
});
$("prompt").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  $("ask").requestSubmit();
});
$("stop").addEventListener("click", () => running?.abort());
$("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  key = $("key").value.trim();
  refresh();
});
setUpQuiz(call, setPreference);
setInterval(() => $("unlock").hidden && !document.hidden && refresh(), REFRESH_MS);
refresh();
