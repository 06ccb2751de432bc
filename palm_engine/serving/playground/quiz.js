// The quiz. The page keeps the picks and sends all of them each time; the router keeps nothing.

const $ = (id) => document.getElementById(id);

const INVITATION = "Pick the better of two answers a few times, and the sliders move to what you prefer.";

/** `call` asks the router; `setPreference` gets the estimate. Returns what to call when a result no longer holds. */
export function setUpQuiz(call, setPreference) {
  const buttons = [...$("quiz-question").querySelectorAll("button")];
  let choices = [];
  let step = null;
  let waiting = false;

  const countOfPicks = () => choices.filter((choice) => choice.answer !== "skip").length;

  function say(note, isProblem = false) {
    $("quiz-note").textContent = note;
    $("quiz-note").classList.toggle("problem", isProblem);
  }

  function show(note, question = null) {
    say(note);
    $("quiz-question").hidden = $("quiz-end").hidden = $("quiz-skip").hidden = !question;
    $("quiz-start").hidden = Boolean(question);
    $("quiz-back").hidden = !choices.length;
    $("quiz-question").querySelector(".question").textContent = question?.prompt ?? "";
    buttons.forEach((button, index) => (button.textContent = question?.answers[index] ?? ""));
  }

  function reset() {
    choices = [];
    show(INVITATION);
  }

  function finish() {
    const count = countOfPicks();
    if (!count) return reset();
    setPreference(step.preference);
    show(`After ${count} ${count === 1 ? "pick" : "picks"}, your preference is ${step.model}, which gets ${step.name}.`);
  }

  async function send(all) {
    if (waiting) return;
    waiting = true;
    try {
      step = await (await call("v1/quiz", { method: "POST", body: JSON.stringify({ choices: all }) })).json();
      const hadPicks = countOfPicks() > 0;
      choices = all;
      if (hadPicks || countOfPicks()) setPreference(step.preference);
      if (step.question) show(`Question ${choices.length + 1}: which answer do you prefer?`, step.question);
      else if (choices.length) finish();
      else show("There is nothing to ask: no two survivors' answers trade one objective against another.");
    } catch (error) {
      if (error.code === "unknown_question") {
        reset();
        say("The survivors have changed, so the quiz has other questions now. Start it again.", true);
      } else {
        say(`That did not get through: ${error.message} Your earlier picks are kept; try again.`, true);
      }
    }
    waiting = false;
  }

  const pick = (answer) => () => send([...choices, { question: step.question.id, answer }]);
  buttons.forEach((button, answer) => button.addEventListener("click", pick(answer)));
  $("quiz-skip").addEventListener("click", pick("skip"));
  $("quiz-back").addEventListener("click", () => send(choices.slice(0, -1)));
  $("quiz-start").addEventListener("click", () => {
    choices = [];
    send([]);
  });
  $("quiz-end").addEventListener("click", () => waiting || finish());
  reset();
  return () => $("quiz-question").hidden && reset();
}
