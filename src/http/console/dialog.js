// The changes that the console can make. Each is confirmed in a dialog, and needs a reason.

/**
 * @typedef {object} Change
 * @property {string} title
 * @property {Child[]} text
 * @property {string} verb
 * @property {boolean} [asksForKey]
 * @property {{label: string, choices: string[][]}} [time] The first choice is the default.
 * @property {(given: {key: string, time: string, reason: string}) => Promise<Written | Problem>} make
 * @property {(reply: Written) => Child[]} report
 */

const LIFETIMES = [["1h", "1 hour"], ["15m", "15 minutes"], ["1d", "1 day"], ["7d", "7 days"], ["30d", "30 days"], ["", "No end"]];
const HOLDS = [["2h", "2 hours"], ["15m", "15 minutes"], ["1d", "1 day"], ["7d", "7 days"], ["0", "No hold"]];

/** Names the edit that a change has ended, which someone may have made while the dialog was open. @param {Edit | null} [edit] */
function ended(edit) {
  if (!edit) return undefined;
  const made = edit.by === undefined ? [] : [" It was made", ...authorOf(edit), "."];
  return note("warn", `That ended an edit which ${edit.action === "add" ? "added" : "lifted"} `, code(edit.key), ` ${until(edit.expires_at)}.`, ...made);
}

/** @param {Change} change */
function confirmChange({ title, text, verb, asksForKey = false, time, make, report }) {
  const dialog = /** @type {HTMLDialogElement} */ ($("dialog"));
  /** @type {HTMLFormElement} */ ($("dialog-form")).reset();
  update("dialog-title", title);
  update("dialog-text", ...text);
  update("dialog-confirm", verb);
  update("dialog-time-label", time?.label);
  update("dialog-time", ...(time?.choices ?? []).map(([value, name]) => el("option", { value }, name)));
  $("dialog-key-field").hidden = field("dialog-key").disabled = !asksForKey;
  $("dialog-time-field").hidden = !time;
  $("dialog-error").hidden = true;
  $("dialog-cancel").onclick = () => dialog.close();
  $("dialog-form").onsubmit = async (event) => {
    event.preventDefault();
    const [key, chosen, reason] = ["dialog-key", "dialog-time", "dialog-reason"].map((id) => field(id).value);
    field("dialog-confirm").disabled = true;
    const reply = await make({ key, time: chosen, reason });
    field("dialog-confirm").disabled = false;
    if (isProblem(reply) && dialog.open) {
      update("dialog-error", reply.code === "version_mismatch" ? "Another version has gone live since you looked. Cancel, and look again." : reply.detail);
      $("dialog-error").hidden = false;
      return $("dialog-reason").focus();
    }
    dialog.close();
    if (isProblem(reply)) update("notice", note("bad", reply.detail));
    else update("notice", note("", ...report(reply)), ended(reply.replaced), ...(reply.warnings ?? []).map((warning) => note("warn", warning)));
    $("notice").focus();
    await Promise.all([refresh(), askAgain()]);
  };
  dialog.showModal();
}

/**
 * Adds or lifts `key`, or with `undefined` the key that the user types.
 * @param {string} set @param {boolean} adds @param {string | undefined} key @param {Answer} [answer]
 */
function offerEdit(set, adds, key, answer) {
  const what = key === undefined ? "The key" : code(key);
  confirmChange({
    title: adds ? `Add a key to ${set}` : `Lift a key from ${set}`,
    text: [
      line(what, adds ? " will be a member, whatever the list says." : " will not be a member, even if the list has it."),
      (answer === undefined || answer.edit !== undefined) &&
        line("If this very key has an edit, that edit is replaced, and does not come back when this one ends."),
    ],
    verb: adds ? "Add" : "Lift",
    asksForKey: key === undefined,
    time: { label: "For", choices: LIFETIMES },
    make: (given) => write(adds ? "PUT" : "DELETE", set, "keys", { key: key ?? given.key, ttl: given.time, reason: given.reason }),
    report: ({ entry = "", expires_at: end, forgotten }) => forgotten
      ? [code(entry), ` is not in ${set} now. The set keeps no such removal, so a feed or a ban can add the key again. To prevent that, lift it for a time.`]
      : [code(entry), adds ? " is added to " : " is lifted from ", `${set}, ${until(end)}.`],
  });
}

/** @param {string} set @param {string} entry @param {boolean} isAdd */
function offerUndo(set, entry, isAdd) {
  confirmChange({
    title: `Undo an edit in ${set}`,
    text: [line(`The ${isAdd ? "add" : "removal"} of `, code(entry), " will be forgotten. The list, or a wider edit, then decides again.")],
    verb: "Undo",
    make: ({ reason }) => write("DELETE", set, "edits", { key: entry, reason }),
    report: () => ["The edit of ", code(entry), ` in ${set} is undone.`],
  });
}

/** @param {string} set @param {Version} live @param {Version} target */
function offerRollback(set, live, target) {
  const describe = (/** @type {Version} */ { version, keys, created }) => [code(version), ` of ${when(created)}, with ${counted(keys, "key")}`];
  confirmChange({
    title: `Roll ${set} back`,
    text: [
      line("Every replica will serve ", ...describe(target), ", in place of ", ...describe(live), ". The edits stay, but the exceptions become those of that version."),
      line("During a hold, no feed or upload replaces the list."),
    ],
    verb: "Roll back",
    time: { label: "Hold", choices: HOLDS },
    // If another list has gone live meanwhile, the user has not seen what this would replace.
    make: ({ time, reason }) => write("POST", set, "rollback", { to: target.version, hold: time, reason }, { "If-Match": `"${live.version}"` }),
    report: () => [`${set} is rolled back to `, code(target.version), "."],
  });
}

/** @param {string} set @param {string} version */
function offerEndOfHold(set, version) {
  confirmChange({
    title: `End the hold of ${set}`,
    text: [line("A feed that has changed, or an upload, can then replace the list.")],
    verb: "End the hold",
    make: ({ reason }) => write("POST", set, "rollback", { to: version, hold: "0", reason }, { "If-Match": `"${version}"` }),
    report: () => [`${set} is no longer held.`],
  });
}
