// Everything that comes from a person, a model or the spec goes into the page as textContent.

import { setUpConversation } from "./conversation.js";
import { setUpQuiz } from "./quiz.js";

const COLOURS = ["#17917a", "#e08a1e", "#5b6ee1", "#d1517f", "#3aa3d4", "#8a9a2b", "#9a62c9", "#a8734a"];
const LETTERS = ["A", "B"];
const REFRESH_MS = 3000;

const $ = (id) => document.getElementById(id);
const copyOf = (id) => $(id).content.firstElementChild.cloneNode(true);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

let key = "";
let portfolio = null;
let isStale = false;
let names = [];
/** One preference, or two to compare: each a share for each of `names`. */
let sides = [];
let routeRequests = 0;

async function call(path, options = {}) {
  const headers = { "content-type": "application/json", ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { ...options, headers }).catch((error) => {
    throw options.signal?.aborted ? error : new Error("The router cannot be reached.");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  const error = new Error(body?.error?.message ?? `The router answered ${response.status}.`);
  throw Object.assign(error, { status: response.status, code: body?.error?.code });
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
    showNothingKnown(error);
    if (error.status !== 401) return;
    $("playground").hidden = true;
    $("unlock").hidden = false;
    $("key").focus();
    showProblem(key ? "That key was not accepted." : "");
  }
}

/** What the router last said may no longer be true. The next refresh draws everything again. */
function showNothingKnown(error) {
  isStale = true;
  showProblem(`${error.message} This page keeps trying.`);
  for (const element of document.querySelectorAll("#health, #selected, .side .name.chosen, #policies :is(.state, .value)")) {
    element.textContent = "";
  }
  for (const row of $("policies").children) {
    row.setAttribute("aria-current", false);
    row.style.removeProperty("--value");
  }
}

function adopt(latest) {
  $("unlock").hidden = true;
  $("playground").hidden = false;
  if (!isStale && JSON.stringify(latest) === JSON.stringify(portfolio)) return;
  if (JSON.stringify(settingsOf(latest)) !== JSON.stringify(portfolio && settingsOf(portfolio))) showSettings(latest);
  if (!portfolio) $("prompt").value ||= latest.example ?? "";
  else if (latest.policies.some(({ policy }) => !policyOf(policy))) forgetQuizResult();
  [portfolio, isStale] = [latest, false];
  $("quiz").hidden = !latest.quiz;
  const objectives = latest.objectives.map((objective) => objective.name);
  if (objectives.join() !== names.join()) {
    names = objectives;
    sides = keptPreferences() ?? [sharesOf(latest.default_preference)];
  }
  document.title = `${latest.name} · PALM playground`;
  $("name").textContent = latest.name;
  const [ready, asleep] = ["ready", "asleep"].map((state) => latest.policies.filter((policy) => policy[state]).length);
  $("health").textContent = [
    latest.release && `release ${latest.release}`,
    `${ready} of ${latest.policies.length} policies ready${asleep ? `, ${asleep} asleep` : ""}`,
  ].filter(Boolean).join(" · ");
  $("policies").replaceChildren(...latest.policies.map(rowFor));
  showSides();
}

/** By the id of each setting's input. */
function settingsOf({ evaluation, request_defaults }) {
  return { system: evaluation.system, tokens: evaluation.max_tokens, temperature: request_defaults.temperature };
}

function showSettings(latest) {
  for (const [id, value] of Object.entries(settingsOf(latest))) $(id).value = value ?? "";
  $("system-box").open = Boolean(latest.evaluation.system);
}

function requestSettings() {
  const number = (id) => ($(id).value === "" ? undefined : Number($(id).value));
  // The router knows whether a hosted model takes the usual temperature.
  const isUsual = number("temperature") === portfolio.request_defaults.temperature;
  return { max_tokens: number("tokens"), temperature: isUsual ? undefined : number("temperature") };
}

const policyOf = (id) => portfolio.policies.find((policy) => policy.policy === id);
const colourOf = (id) => COLOURS[portfolio.policies.indexOf(policyOf(id)) % COLOURS.length] ?? "var(--quiet)";

function rowFor(policy) {
  const row = copyOf("policy");
  row.dataset.policy = row.querySelector(".name").title = policy.policy;
  row.querySelector(".name").textContent = policy.name;
  row.style.setProperty("--colour", colourOf(policy.policy));
  row.querySelector(".rewards").textContent = names.map((n) => `${n} ${+policy.rewards[n].toPrecision(3)}`).join(" · ");
  return row;
}

// The preferences

const sharesOf = (preference) => names.map((name) => preference[name] ?? 0);
const modelOf = (shares) => names.map((name, i) => `${name}=${+shares[i].toFixed(3)}`).join("+");
const letterOf = (side) => (sides.length > 1 ? LETTERS[side] : "");
const storageKey = () => `palm:${portfolio.name}:${names.join()}`;

function keptPreferences() {
  try {
    const kept = JSON.parse(localStorage.getItem(storageKey())).slice(0, LETTERS.length);
    const isWhole = (shares) => shares.length === names.length && shares.every((x) => x >= 0) && Math.abs(sum(shares) - 1) < 0.01;
    return kept.length && kept.every(isWhole) ? kept : null;
  } catch {
    return null;
  }
}

function keepPreferences() {
  try {
    localStorage.setItem(storageKey(), JSON.stringify(sides));
  } catch {
    // The browser keeps nothing for this site, so the preference lasts as long as the page.
  }
}

function setShares(side, shares) {
  sides[side] = shares;
  keepPreferences();
  showPreferences();
}

function moveTo(side, shares) {
  if (side === 0) forgetQuizResult();
  setShares(side, shares);
}

/** One share set, and the rest dividing what is left as they did before. */
function withShare(shares, index, share) {
  const others = sum(shares.filter((_, i) => i !== index));
  return shares.map((old, i) => (i === index ? share : (1 - share) * (others > 0 ? old / others : 1 / (shares.length - 1))));
}

function bestFor(shares) {
  const values = portfolio.policies.map((policy) => sum(names.map((name, i) => shares[i] * policy.scaled[name])));
  return portfolio.policies[values.indexOf(Math.max(...values))].policy;
}

/** All weight on the objective that counts least in `shares`, among those that select another policy. */
function oppositeOf(shares) {
  const corners = [...names.keys()].sort((a, b) => shares[a] - shares[b]).map((index) => withShare(shares, index, 1));
  return corners.find((corner) => bestFor(corner) !== bestFor(shares)) ?? corners[0];
}

function trackFor(shares, index) {
  const stops = Array.from({ length: 100 }, (_, percent) => (
    `${colourOf(bestFor(withShare(shares, index, (percent + 0.5) / 100)))} ${percent}% ${percent + 1}%`
  ));
  return `linear-gradient(to right, ${stops.join()})`;
}

function sliderFor(side, objective, index) {
  const slider = copyOf("slider");
  const input = slider.querySelector("input");
  const label = objective.direction === "minimize" ? `less ${objective.name}` : objective.name;
  slider.querySelector(".name").textContent = label;
  input.setAttribute("aria-label", `${label} ${letterOf(side)}`.trim());
  slider.htmlFor = input.id = `share-${side}-${index}`;
  input.addEventListener("input", () => moveTo(side, withShare(sides[side], index, input.value / 100)));
  return slider;
}

function profileButton(side, [name, preference]) {
  const button = document.createElement("button");
  button.textContent = name;
  button.addEventListener("click", () => moveTo(side, sharesOf(preference)));
  return button;
}

async function copy(code, button) {
  getSelection().selectAllChildren(code);
  // A page that is served over plain HTTP has no clipboard of this kind.
  const isCopied = await (navigator.clipboard?.writeText(code.textContent).then(() => true, () => false) ?? false);
  button.textContent = isCopied || document.execCommand("copy") ? "Copied" : "Selected";
}

function cardFor(_, side) {
  const card = copyOf("side");
  const profiles = [["default", portfolio.default_preference], ...Object.entries(portfolio.profiles)];
  card.querySelector("h2").textContent = `Preference ${letterOf(side)}`.trim();
  card.querySelector(".sliders").append(...portfolio.objectives.map((objective, i) => sliderFor(side, objective, i)));
  card.querySelector(".profiles").append(...profiles.map((profile) => profileButton(side, profile)));
  card.querySelector(".copy").addEventListener("click", ({ target }) => copy(card.querySelector("code"), target));
  return card;
}

function showSides() {
  $("sides").replaceChildren(...sides.map(cardFor));
  $("compare").textContent = sides.length > 1 ? "Stop comparing" : "Compare with a second preference";
  $("bars-for").textContent = sides.length > 1 ? "preference A" : "this preference";
  showPreferences();
}

async function showPreferences() {
  [...$("sides").children].forEach((card, side) => {
    card.querySelectorAll(".slider").forEach((slider, index) => {
      const percent = Math.round(sides[side][index] * 100);
      slider.querySelector("input").value = percent;
      slider.querySelector("output").textContent = `${percent}%`;
      slider.style.setProperty("--track", trackFor(sides[side], index));
    });
    card.querySelector("code").textContent = modelOf(sides[side]);
    card.querySelector(".copy").textContent = "Copy";
  });
  // The router says which policy is selected; only the tracks' colours are worked out here.
  const request = ++routeRequests;
  try {
    const routeOf = async (shares) => (await call(`v1/route?model=${encodeURIComponent(modelOf(shares))}`)).json();
    const routes = await Promise.all(sides.map(routeOf));
    if (request === routeRequests) showRoutes(routes);
  } catch (error) {
    if (request === routeRequests) showNothingKnown(error);
  }
}

function showRoutes(routes) {
  $("selected").textContent = routes.length > 1 ? "both" : routes[0].name;
  routes.forEach((route, side) => {
    $("sides").children[side].style.setProperty("--colour", colourOf(route.policy));
    $("sides").children[side].querySelector(".chosen").textContent = route.name;
  });
  for (const row of $("policies").children) {
    const policy = [routes[0], ...routes[0].alternatives].find((candidate) => candidate.policy === row.dataset.policy);
    if (!policy) continue;
    const choosers = routes.flatMap((route, side) => (route.policy === policy.policy ? [letterOf(side) || "selected"] : []));
    row.setAttribute("aria-current", choosers.length > 0);
    row.style.setProperty("--value", Math.min(1, Math.max(0, policy.value)));
    row.querySelector(".value").textContent = policy.value.toFixed(2);
    const state = row.querySelector(".state");
    const isDown = !policy.ready && !policy.asleep;
    state.textContent = [...choosers, policy.asleep && "asleep", isDown && "not ready"].filter(Boolean).join(", ");
    state.classList.toggle("problem", isDown);
  }
}

function describeSides() {
  return sides.map((shares, side) => ({
    model: modelOf(shares),
    label: [letterOf(side), ...names.map((name, i) => `${name} ${Math.round(shares[i] * 100)}%`)].filter(Boolean).join(" · "),
  }));
}

// The first click of two changes what lies under the pointer, so the second would act on something unseen.
document.addEventListener("click", (event) => {
  if (event.detail < 2 || !event.target.closest("button")) return;
  event.preventDefault();
  event.stopPropagation();
}, { capture: true });
document.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.target.closest("button") && event.preventDefault());

$("compare").addEventListener("click", () => {
  sides = sides.length > 1 ? [sides[0]] : [sides[0], oppositeOf(sides[0])];
  keepPreferences();
  showSides();
});
$("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header holds bytes, and no control characters.
  key = String.fromCharCode(...new TextEncoder().encode($("key").value.trim())).replace(/[\0-\x1f\x7f]/g, "?");
  refresh();
});
const forgetQuizResult = setUpQuiz(call, (preference) => setShares(0, sharesOf(preference)));
setUpConversation(call, { sides: describeSides, settings: requestSettings, policyOf, colourOf });
setInterval(() => $("unlock").hidden && !document.hidden && refresh(), REFRESH_MS);
refresh();
