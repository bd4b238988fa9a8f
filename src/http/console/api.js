// The API's replies, and asking for them.

/**
 * @typedef {{code: string, detail: string}} Problem
 * @typedef {{value?: string, value_base64?: string}} Valued
 * @typedef {{by?: string, at?: string, reason?: string}} Authored
 * @typedef {Valued & Authored & {key: string, action: string, expires_at?: string}} Edit
 * @typedef {Authored & {version: string, keys: number, created: string, live: boolean, action?: string}} Version
 * @typedef {{name?: string, location: string, except?: boolean, entries: number | null, overrules?: number,
 *   kept?: boolean, last_read?: string | null, changed?: string | null, error: Problem | null}} Source
 * @typedef {{ok: boolean, finished: string, error?: Problem, changed?: boolean, added?: number | null,
 *   removed?: number | null, warnings?: string[]}} Rebuild
 * @typedef {{phase: string, bytes_read: number, bytes_total: number | null, percent?: number}} Progress
 * @typedef {{set: string, loaded: boolean, rights: string[], durable: boolean, stale: boolean, held_until?: string,
 *   version?: string, generation?: number, created?: string, keys?: number, exceptions?: number, key_type?: string,
 *   approximate_only?: boolean, protects_exceptions?: boolean, table_bytes?: number, filter_bytes?: number,
 *   edits?: {added: number, removed: number, bytes: number, generation: number},
 *   rebuilding: Progress | null, last_rebuild: Rebuild | null, sources: Source[],
 *   source: {watched: boolean, checked: string | null, error: Problem | null} | null,
 *   store: {error: Problem | null} | null}} SetStats
 * @typedef {{sets: SetStats[], ready: boolean, token: string | null,
 *   memory: {resident_bytes: number | null, reserved_bytes: number, limit_bytes: number | null}}} Overview
 * @typedef {Valued & Authored & {member?: boolean, maybe?: boolean, delta?: number, match?: string, except?: string,
 *   except_source?: string, edit?: string, expires_at?: string,
 *   sources?: (Valued & {name: string, entry: string})[]}} Answer
 * @typedef {{generation: number, entry?: string, expires_at?: string, replaced?: Edit | null, forgotten?: number,
 *   warnings?: string[]}} Written
 */

/** The token stays for as long as the tab does. */
let token = sessionStorage.getItem("memberd-token") ?? "";
/** Behind a load balancer, the reads just after a write may go to another replica. */
let lastWrite = { generation: 0, readUntil: 0 };

/** @param {string} text */
function useToken(text) {
  token = text;
  sessionStorage.setItem("memberd-token", text);
}

/** @param {object} reply @returns {reply is Problem} */
const isProblem = (reply) => "code" in reply;

/**
 * @template T
 * @param {string} method @param {string} path @param {Record<string, string>} query
 * @param {Record<string, string>} headers
 * @returns {Promise<T | Problem>}
 */
async function send(method, path, query, headers) {
  const given = Object.entries(query).filter(([, value]) => value !== "");
  const url = given.length ? `${path}?${new URLSearchParams(given)}` : path;
  const signal = AbortSignal.timeout(method === "GET" ? 10_000 : 300_000);
  try {
    const all = token ? { ...headers, Authorization: `Bearer ${token}` } : headers;
    return await (await fetch(url, { method, headers: all, signal })).json();
  } catch {
    const doubt = method === "GET" ? "" : " The change may have been made all the same.";
    return { code: "unreachable", detail: `The server did not answer.${doubt}` };
  }
}

/** @returns {Promise<Overview | Problem>} */
const readOverview = () => send("GET", "sets", {}, {});

/**
 * @template T
 * @param {string} set @param {string} route @param {Record<string, string>} query
 * @returns {Promise<T | Problem>}
 */
function read(set, route, query = {}) {
  const generation = Date.now() < lastWrite.readUntil ? String(lastWrite.generation) : "";
  return send("GET", `sets/${set}/${route}`, { ...query, min_generation: generation }, {});
}

/**
 * @param {string} method @param {string} set @param {string} route @param {Record<string, string>} query
 * @param {Record<string, string>} headers
 * @returns {Promise<Written | Problem>}
 */
async function write(method, set, route, query, headers = {}) {
  /** @type {Written | Problem} */
  const reply = await send(method, `sets/${set}/${route}`, query, headers);
  if (!isProblem(reply)) lastWrite = { generation: reply.generation, readUntil: Date.now() + 5000 };
  return reply;
}
