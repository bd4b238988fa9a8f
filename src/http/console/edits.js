// A set's edits in force, searched and paged.

const PAGE_EDITS = 20;
const LAST_OFFSET = 10_000;

/** `mark` stands for all that the shown page was read under, so that a large set is searched only after a change. */
let editPage = { offset: 0, mark: "" };

/** @param {string} set @param {boolean} mayEdit @param {Edit} edit @returns {Child[]} */
function editRow(set, mayEdit, edit) {
  const { key, action, expires_at: end, by, at, reason } = edit;
  const value = shownValue(edit);
  return [
    el("span", {}, code(key), value && el("p", { className: "dim" }, "value ", value)),
    action === "add" ? badge("member", "added") : badge("overruled", "lifted"),
    end ? when(end) : "no end",
    by !== undefined && el("span", {}, words(by), at && el("span", { className: "dim" }, ` ${when(at)}`)),
    reason !== undefined && words(reason),
    mayEdit && button("Undo", `Undo the edit of ${key}`, () => offerUndo(set, key, action === "add")),
  ];
}

/** @param {SetStats} stats */
async function showEdits(stats) {
  const { set, rights, edits } = stats;
  const [mayEdit, mayList] = ["edit", "export"].map((right) => rights.includes(right));
  $("editing").hidden = !edits || stats.approximate_only === true;
  $("search").hidden = !mayList;
  update("edit-actions",
    mayEdit && button("Add a key", `Add a key to ${set}`, () => offerEdit(set, true, undefined)),
    mayEdit && button("Lift a key", `Lift a key from ${set}`, () => offerEdit(set, false, undefined)));
  const [search, { offset }] = [field("search").value, editPage];
  const mark = JSON.stringify([set, rights, edits, search, offset]);
  if (!edits || mark === editPage.mark) return;
  editPage.mark = mark;
  if (!mayList) {
    return update("edits", line(`${count(edits.added)} added and ${count(edits.removed)} lifted. Listing them takes a token with the right `, code("export"), "."));
  }
  /** @type {{total: number, edits: Edit[]} | Problem} */
  const page = await read(set, "edits", { search, offset: String(offset), limit: String(PAGE_EDITS) });
  if (mark !== editPage.mark) return;
  if (isProblem(page)) {
    editPage.mark = "";
    return update("edits", note("bad", page.detail));
  }
  if (page.total === 0) return update("edits", line(search ? "No edit matches." : "There are none."));
  const turn = (/** @type {number} */ pages) => {
    editPage.offset = Math.max(0, editPage.offset + pages * PAGE_EDITS);
    void showEdits(stats);
  };
  if (page.edits.length === 0) return turn(-1);
  const end = offset + page.edits.length;
  const turner = (/** @type {string} */ name, /** @type {number} */ pages, /** @type {boolean} */ isPossible) =>
    Object.assign(button(name, `${name} edits`, () => turn(pages)), { disabled: !isPossible });
  /** @type {Column[]} */
  const columns = [["Entry", "key"], ["Edit"], ["Until", "time"], ["By"], ["Reason"], ["", "end"]];
  update("edits",
    table("stacked", columns, page.edits.map((edit) => editRow(set, mayEdit, edit))),
    page.total > PAGE_EDITS && el("div", { className: "actions" },
      turner("Newer", -1, offset > 0), turner("Older", 1, end < page.total && end <= LAST_OFFSET),
      el("span", { className: "dim" }, `${count(offset + 1)} to ${count(end)} of ${count(page.total)}`)));
}
