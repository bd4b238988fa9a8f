// The table of sets, and the view of one.

/** What the versions that are shown were read under. */
let versionsMark = "";

/** The worst that can be said of a set. @param {SetStats} stats */
function health({ loaded, stale, source, sources, last_rebuild: last, held_until: hold, rebuilding }) {
  if (!loaded) return badge(rebuilding ? "warn" : "bad", rebuilding ? "loading" : "not loaded");
  if (stale) return badge("bad", "stale");
  if (source?.error) return badge("bad", "source fails");
  if (hold) return badge("warn", "held");
  if (sources.some(({ kept }) => kept)) return badge("warn", "a feed is down");
  if (last?.ok === false) return badge("warn", "rebuild failed");
  return rebuilding ? badge("", "rebuilding") : badge("good", "ok");
}

/** @param {SetStats[]} sets */
function showTable(sets) {
  /** @type {Column[]} */
  const columns = [["Set"], ["Health"], ["Keys", "number"], ["Edits", "number wide"], ["Warnings", "number wide"], ["Key type", "wide"], ["Published", "wide"]];
  const row = (/** @type {SetStats} */ stats) => {
    const { set, keys, edits, last_rebuild: last, key_type: keyType, created } = stats;
    const unlessZero = (value = 0) => value > 0 && count(value);
    return [
      link(set), health(stats), keys !== undefined && count(keys), unlessZero(edits && edits.added + edits.removed),
      unlessZero(last?.warnings?.length), keyType, created && when(created),
    ];
  };
  const upload = code(`curl --data-binary @list.txt ${new URL("rebuild", location.href)}`);
  const none = shown.token ? line("This token may read no set that is here.") : line("There are none yet. To make one: ", upload);
  update("sets", sets.length ? table("", columns, sets.map(row)) : none);
}

/** @param {SetStats} stats */
function facts(stats) {
  const { keys = 0, exceptions, protects_exceptions: isProtected, table_bytes: tableBytes = 0, filter_bytes: filterBytes = 0 } = stats;
  /** @type {[string, Child][]} */
  const pairs = [
    ["Health", health(stats)],
    ["Keys", stats.loaded && `${count(keys)}${stats.approximate_only ? ", filter only" : ""}`],
    ["Exceptions", exceptions !== undefined && `${count(exceptions)}${isProtected ? ", protected" : ""}`],
    ["Key type", stats.key_type],
    ["Memory", stats.loaded && bytes(tableBytes + filterBytes + (stats.edits?.bytes ?? 0))],
    ["Kept", stats.durable ? "in the store" : "in memory only"],
  ];
  return el("dl", {}, ...pairs.map(([name, value]) => value && el("div", {}, el("dt", {}, name), el("dd", {}, value))));
}

/** @param {Progress} progress */
function progressBar({ phase, bytes_read: value, bytes_total: max, percent }) {
  if (percent !== undefined) return line(`Rebuilding: ${phase}, ${percent}%`, el("progress", { value: percent, max: 100 }));
  const isKnown = phase === "reading" && max;
  return line(`Rebuilding: ${phase}, ${bytes(value)}${isKnown ? ` of ${bytes(max)}` : ""}`, el("progress", isKnown ? { value, max } : {}));
}

/** @param {Rebuild} last */
function lastRebuild({ finished, error, changed, added, removed }) {
  if (error) return note("bad", `The rebuild of ${when(finished)} failed: ${error.detail}`);
  const counts = typeof added === "number" ? `${count(added)} added, ${count(removed ?? 0)} removed` : "replaced";
  return el("p", { className: "dim" }, `The last rebuild or rollback on this replica was on ${when(finished)}: ${changed ? counts : "nothing new"}.`);
}

/** @param {SetStats} stats @param {boolean} areAllowlists @returns {Child[]} */
function sourceTable({ sources, source: all }, areAllowlists) {
  const own = sources.filter(({ except = false }) => except === areAllowlists);
  const row = (/** @type {Source} */ { name, location: place, entries, error, kept, last_read: lastRead, changed, overrules }) => {
    const fine = entries === null ? badge("", "not read") : badge("good", "ok");
    const mark = kept ? badge("warn", "down") : error ? badge("bad", "fails") : fine;
    const checked = error || kept ? lastRead : (all?.checked ?? lastRead);
    return [
      el("span", {}, words(name ?? place), name !== undefined && name !== place && el("p", { className: "dim" }, words(place))),
      el("span", {}, mark, kept && " Its earlier entries are served.", error && el("p", { className: "dim" }, error.detail)),
      entries !== null && count(entries),
      areAllowlists ? overrules !== undefined && count(overrules) : changed && when(changed),
      checked && when(checked),
    ];
  };
  /** @type {Column[]} */
  const columns = [["Source", "key"], ["Health"], ["Entries", "number"], areAllowlists ? ["Overrules", "number"] : ["Changed", "time"], ["Last good", "time"]];
  return own.length ? [el("h3", {}, areAllowlists ? "Allowlists" : "Feeds"), table("stacked", columns, own.map(row))] : [];
}

/** @param {SetStats} stats */
async function showVersions({ set, rights, generation, durable }) {
  const mark = JSON.stringify([set, rights, generation]);
  if (mark === versionsMark) return;
  versionsMark = mark;
  /** @type {{versions: Version[]} | Problem} */
  const reply = await read(set, "versions");
  if (mark !== versionsMark) return;
  if (isProblem(reply)) {
    versionsMark = "";
    return update("versions", note("bad", reply.detail));
  }
  const live = reply.versions.find((kept) => kept.live);
  const row = (/** @type {Version} */ kept) => [
    el("span", {}, code(kept.version), " ", kept.live && badge("good", "live")),
    count(kept.keys),
    when(kept.created),
    kept.by !== undefined && el("span", {}, kept.action === "rollback" ? "Restored" : "Rebuilt", ...authorOf(kept)),
    live && !kept.live && durable && rights.includes("write") && button("Roll back", `Roll back to ${kept.version}`, () => offerRollback(set, live, kept)),
  ];
  /** @type {Column[]} */
  const columns = [["Version", "version"], ["Keys", "number"], ["Published", "time"], ["Who and why"], ["", "end"]];
  update("versions", ...(reply.versions.length ? [el("h3", {}, "Versions"), table("stacked", columns, reply.versions.map(row))] : []));
}

/** @param {string} name @param {SetStats | undefined} stats */
async function showSet(name, stats) {
  update("set-title", name);
  const warnings = stats?.last_rebuild?.warnings ?? [];
  $("warnings").hidden = warnings.length === 0;
  if (!stats) {
    clearSet();
    return update("summary", note("bad", "There is no such set here, or this token may not read it."));
  }
  const { held_until: hold, rebuilding, last_rebuild: last, store, rights, version = "" } = stats;
  update("summary",
    facts(stats),
    hold && note("warn", `A rollback holds the list until ${when(hold)}. No feed or upload replaces it before then. `,
      rights.includes("write") && button("End the hold", `End the hold of ${name}`, () => offerEndOfHold(name, version))),
    store?.error && note("bad", store.error.detail),
    rebuilding && progressBar(rebuilding),
    last && lastRebuild(last));
  update("warning-count", `${counted(warnings.length, "warning")} about the list`);
  update("warning-list", ...warnings.map((warning) => el("li", {}, warning)));
  update("sources", ...sourceTable(stats, false), ...sourceTable(stats, true));
  await Promise.all([showVersions(stats), showEdits(stats)]);
}

/** Leaves nothing of the set that was shown, so that no button can act on it. */
function clearSet() {
  ["summary", "sources", "versions", "edits", "edit-actions"].forEach((id) => update(id));
  $("editing").hidden = true;
  $("warnings").removeAttribute("open");
  field("search").value = versionsMark = "";
  editPage = { offset: 0, mark: "" };
}
