// The box that asks every set about a key, and says why.

const MOST_SOURCES = 20;
const MOST_OPEN_OFFERS = 3;

/** The key whose answers are shown, and a number by which a late reply is told from the last. */
let asked = { key: "", number: 0 };

/** Who made an edit or a version, when and why. @param {Authored} made @returns {Child[]} */
const authorOf = ({ by, at, reason }) =>
  by === undefined ? [] : [" by ", words(by), at && ` on ${when(at)}`, ...(reason ? [", for the reason “", words(reason), "”"] : [])];

/** @param {Answer} answer @returns {[kind: string, word: string, sentence: Child[]]} */
function verdict(answer) {
  const { member, maybe, edit, except, except_source: allowlist, match } = answer;
  if (edit !== undefined) {
    const adds = member ?? maybe;
    const made = answer.by === undefined ? [] : [" It was made", ...authorOf(answer), "."];
    const sentence = [`An edit ${adds ? "adds" : "lifts"} `, code(edit), ` ${until(answer.expires_at)}.`, ...made];
    return adds ? ["member", "Member", sentence] : ["overruled", "Lifted", sentence];
  }
  if (except !== undefined) {
    const from = allowlist === undefined ? [] : [" of ", words(allowlist)];
    return ["overruled", "Excepted", ["The exception ", code(except), ...from, " keeps it out of the set."]];
  }
  if (maybe) return ["warn", "Maybe", [`This set has only a filter, which also passes up to ${answer.delta} of absent keys.`]];
  if (!member) return ["", "Not a member", []];
  return ["member", "Member", match === undefined ? ["It is on the list."] : ["The list has ", code(match), ", which matches it."]];
}

/** @param {Answer} answer @returns {Child[]} */
function reasons(answer) {
  const { sources = [] } = answer;
  const listings = sources.slice(0, MOST_SOURCES).map((source) => {
    const value = shownValue(source);
    return line("The feed ", words(source.name), " lists ", code(source.entry), value && ", with the value ", value, ".");
  });
  const value = shownValue(answer);
  const more = sources.length - MOST_SOURCES;
  const isToldBelow = answer.edit === undefined && sources.length > 0;
  return [value && !isToldBelow && line("Its value is ", value, "."), ...listings, more > 0 && line(`So do ${count(more)} more feeds.`)];
}

/** @param {SetStats} stats @param {string} key @param {Answer | Problem} answer */
function answerRow({ set, rights, approximate_only: isApproximate, protects_exceptions: isProtected }, key, answer) {
  const row = (/** @type {Child} */ mark, /** @type {Child[]} */ lines, /** @type {Child[]} */ actions) =>
    el("div", { className: "answer", role: "group", ariaLabel: `Answer of ${set}` },
      el("div", {}, link(set), " ", mark), el("div", {}, ...lines), el("div", { className: "actions" }, ...actions));
  if (isProblem(answer)) return row(badge("bad", "No answer"), [line(answer.detail)], []);
  const [kind, word, sentence] = verdict(answer);
  const { member = false, edit } = answer;
  const actions = rights.includes("edit") && !isApproximate && !(isProtected && answer.except !== undefined) ? [
    edit !== undefined && button("Undo the edit", `Undo the edit in ${set}`, () => offerUndo(set, edit, member)),
    button(member ? "Lift" : "Add", member ? `Lift from ${set}` : `Add to ${set}`, () => offerEdit(set, !member, key, answer)),
  ] : [];
  return row(badge(kind, word), [line(...sentence), ...reasons(answer)], actions);
}

/** Each set is asked by itself, so that one which fails hides no other answer. @param {string} key */
async function ask(key) {
  const number = (asked = { key, number: asked.number + 1 }).number;
  const replies = await Promise.all(shown.sets.map(async (stats) => {
    /** @type {Answer | Problem} */
    const answer = await read(stats.set, stats.approximate_only ? "bloom" : "contains", { key });
    return { stats, answer };
  }));
  if (number !== asked.number) return;
  /** @param {Answer | Problem} answer @returns {number} */
  const rank = (answer) => {
    if (isProblem(answer)) return answer.code === "invalid_key" ? 4 : 2;
    if (answer.member || answer.maybe) return 0;
    return answer.edit !== undefined || answer.except !== undefined ? 1 : 3;
  };
  const ranked = (/** @type {number[]} */ ...ranks) => ranks.flatMap((wanted) => replies.filter(({ answer }) => rank(answer) === wanted));
  const names = (/** @type {number} */ wanted) => ranked(wanted).flatMap(({ stats }, at) => [at > 0 && ", ", link(stats.set)]);
  const [members, failures, others, misfits] = [0, 2, 3, 4].map((wanted) => ranked(wanted).length);
  const summary = members ? `is in ${counted(members, "set")}` : failures + misfits ? "is in no set that answered" : "is in no set";
  const offers = ranked(3).filter(({ stats }) => stats.rights.includes("edit") && !stats.approximate_only);
  const offer = (/** @type {{stats: SetStats}} */ { stats: { set } }) => button(`Add to ${set}`, `Add to ${set}`, () => offerEdit(set, true, key, {}));
  const buttons = el("p", { className: "actions offers" }, ...offers.map(offer));
  update("answers",
    el("p", { id: "asked" }, code(key), misfits === replies.length ? " is not a valid key for any set." : ` ${summary}.`),
    key !== key.trim() && note("warn", "The key has spaces around it, which count as part of it."),
    misfits > 0 && /^\*?\.|\/\d+$/.test(key) && note("warn", "The box takes one key. For a network or a subdomain, ask about an address or a name inside it."),
    ...ranked(0, 1, 2).map(({ stats, answer }) => answerRow(stats, key, answer)),
    others + misfits > 0 && el("div", { className: "answer" }, el("div", {}, badge("", "Not a member")), el("div", {},
      others > 0 && line("Nothing matches it in ", ...names(3), "."),
      misfits > 0 && el("p", { className: "dim" }, "It is not of the key type of ", ...names(4), "."),
      offers.length > 0 && (offers.length > MOST_OPEN_OFFERS ? el("details", {}, el("summary", {}, "Add it to one of these"), buttons) : buttons))));
}

async function askAgain() {
  if (asked.key) await ask(asked.key);
}

function forgetAnswers() {
  asked = { key: "", number: asked.number + 1 };
  update("answers");
}
