// Signing in, choosing the view, and keeping it fresh.

const REFRESH_MS = 1500;

/** What the server last said. @type {{sets: SetStats[], token: string | null}} */
let shown = { sets: [], token: null };
let refreshes = 0;
let wantsToSignIn = false;

/** The address after `#` names the set that is shown. */
async function showView() {
  const name = location.hash.slice(1);
  $("overview").hidden = name !== "";
  $("set").hidden = name === "";
  if (name === "") showTable(shown.sets);
  else await showSet(name, shown.sets.find(({ set }) => set === name));
}

async function refresh() {
  const number = ++refreshes;
  const reply = await readOverview();
  if (number !== refreshes) return;
  const needsToken = isProblem(reply) && reply.code === "unauthorized";
  $("login").hidden = !needsToken && !wantsToSignIn;
  $("sign").hidden = needsToken && !token;
  // A link cannot send the token.
  $("links").hidden = needsToken || token !== "";
  update("sign", token ? "Sign out" : "Use a token");
  update("login-note", needsToken && (token ? "The server does not know that token." : "This server needs a token."));
  const [kind, state] = isProblem(reply) ? ["bad", reply.code] : reply.ready ? ["good", "ready"] : ["warn", "not ready"];
  Object.assign($("state"), { className: `badge ${kind}` });
  update("state", state);
  if (needsToken) forgetAll();
  if (isProblem(reply)) return;
  shown = reply;
  const { resident_bytes: resident, reserved_bytes: reserved, limit_bytes: limit } = reply.memory;
  update("memory", `Memory: ${bytes(resident ?? reserved)}${limit ? ` of ${bytes(limit)}` : ""}`);
  update("holder", token && (reply.token === null ? "The server does not know this token" : `Signed in as ${reply.token}`));
  $("ask").hidden = reply.sets.length === 0;
  await showView();
}

/** What one token was shown must not stay for the next. */
function forgetAll() {
  shown = { sets: [], token: null };
  ["sets", "notice", "holder", "memory", "warning-list"].forEach((id) => update(id));
  ["ask", "overview", "set"].forEach((id) => ($(id).hidden = true));
  forgetAnswers();
  clearSet();
}

/** @param {string} text */
async function signIn(text) {
  useToken(text);
  field("token").value = "";
  wantsToSignIn = false;
  forgetAll();
  await refresh();
  $($("login").hidden ? "key" : "token").focus();
}

$("sign").onclick = async () => {
  if (token) return signIn("");
  wantsToSignIn = !wantsToSignIn;
  await refresh();
  $("token").focus();
};
$("login").onsubmit = (event) => {
  event.preventDefault();
  // A header cannot hold other characters, and no token has any.
  void signIn(field("token").value.trim().replace(/[^!-~]/g, "?"));
};
$("ask-form").onsubmit = (event) => {
  event.preventDefault();
  update("notice");
  void ask(field("key").value);
};
$("search").oninput = () => {
  const typed = field("search").value;
  editPage.offset = 0;
  setTimeout(() => typed === field("search").value && showView(), 200);
};
window.onhashchange = async () => {
  clearSet();
  if ($("overview").hidden && $("set").hidden) return;
  const shownView = showView();
  $(location.hash.length > 1 ? "set-title" : "overview-title").focus();
  await shownView;
};

void (async () => {
  for (;;) {
    if (!document.hidden) await refresh();
    await new Promise((wake) => setTimeout(wake, REFRESH_MS));
  }
})();
