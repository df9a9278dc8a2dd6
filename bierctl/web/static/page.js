// Polls the agent and shows what it says. Only the flow on display is measured, and only while the page is visible.

import { counted, html, number, show } from "./dom.js";
import { drawTree } from "./tree.js";

const STATE_EVERY = 2000, LOSS_EVERY = 1000, PATIENCE = 10000;
const search = document.getElementById("search");
const unfolded = new Map();
let state = null, stateError = null;
let flow = null; // the one on display, as the list last described it
let loss = null, lossError = null;

async function get(path, query) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE) })
    .catch(() => Promise.reject(new Error("the agent does not answer")));
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// Runs `step` now and then, never twice at once. Returns a function that asks for the next run at once.
function poll(step, pause) {
  let hurried = false, wake = () => {};
  (async () => {
    for (;;) {
      hurried = false;
      if (!document.hidden) await step().catch(reportError);
      if (!hurried) await new Promise((resolve) => setTimeout((wake = resolve), pause));
    }
  })();
  return () => wake((hurried = true));
}

const wanted = () => new URLSearchParams(location.hash.slice(1)).get("flow");
const entersHere = (each) => each.roles.includes("ingress");

function choose() {
  const rows = state?.flows.rows ?? [], name = wanted() ?? flow?.name ?? rows[0]?.name;
  if (name !== flow?.name) {
    [flow, loss, lossError] = [name ? { name, roles: ["ingress"] } : null, null, null];
    unfolded.clear();
    queueMicrotask(refreshLoss);
  }
  flow = rows.find((each) => each.name === name) ?? flow;
  render();
}

const refreshState = poll(async () => {
  try {
    [state, stateError] = [await get("page/state", { search: search.value.trim() }), null];
  } catch (error) {
    stateError = error.message;
  }
  choose();
}, STATE_EVERY);

const refreshLoss = poll(async () => {
  if (!flow || !entersHere(flow)) return;
  const { name } = flow;
  const outcome = await get("page/loss", { flow: name }).then((got) => [got, null], (error) => [null, error.message]);
  if (name === flow?.name) [loss, lossError] = outcome;
  showFlow();
}, LOSS_EVERY);

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
const pill = (kind, text) => html("span", { class: `pill ${kind}` }, text);
const quiet = (...text) => html("p", { class: "quiet" }, text);
const code = (text) => html("code", {}, text);
const channel = (each) => `(${each.source ?? "*"}, ${each.group})`;
const named = ({ rows, total }) => rows.join(", ") + (total > rows.length ? ` and ${number(total - rows.length)} more` : "");
const rest = ({ rows, total }) => total > rows.length && quiet(`${number(rows.length)} of ${number(total)} shown; search for others.`);
const card = (id, title, ...content) => html("section", { id, class: "card" }, html("h2", {}, title), content);

function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("div", { class: "rows" }, html("table", {}, row("th", headings), rows.map((cells) => row("td", cells))));
}

function duration(seconds) {
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

function render() {
  const warnings = state?.status.warnings ?? [];
  show("notices",
    stateError && html("p", { class: "notice bad" }, sentence(stateError), state && " What is shown is out of date."),
    warnings.slice(0, 8).map((text) => html("p", { class: "notice warn" }, `Warning: ${text}`)),
    warnings.length > 8 && html("p", { class: "notice warn" }, code("bierctl status"), ` lists all ${warnings.length} warnings.`));
  if (!state) return;
  showRouter(state.status);
  showFlows(state.flows);
  showFlow();
  show("cards", ports(state.status), monitors(state.monitors), state.joins && listeners(state.joins));
}

function showRouter({ router, agent, neighbors }) {
  document.title = `${router.name} · bierctl`;
  const ids = router.sub_domains.filter((each) => each.bfr_id)
    .map((each) => `BFR-id ${each.bfr_id}${router.sub_domains.length > 1 ? ` in sub-domain ${each.id}` : ""}`);
  const facts = [router.prefix, ...ids, counted(neighbors, "neighbour"), `up ${duration(agent.uptime_seconds)}`];
  show("router", html("h1", {}, router.name), quiet([...facts, `bierctl ${agent.version}`].join(" · ")));
}

function showFlows(flows) {
  const entry = (each) => html("li", {}, html("a",
    { href: `#${new URLSearchParams({ flow: each.name })}`, "aria-current": each.name === flow?.name },
    html("b", {}, each.name), each.learned && pill("", "joined"),
    html("small", {}, entersHere(each) ? `to ${counted(each.bfr_ids, "BFER")}` : `from ${each.from}`, !each.learned && ` · ${each.group}`)));
  show("flows", html("ul", {}, flows.rows.map(entry)), rest(flows), !flows.total && quiet(flows.all ? "No flow matches." : "No flows."));
}

function showFlow() {
  if (!flow) return show("flow", quiet("Flows come from [flows] in the domain file, or from joins. Each one's tree is drawn here."));
  const facts = [
    flow.group && channel(flow),
    flow.group && `entropy ${flow.entropy}`,
    loss?.seconds > 0 && `${counted(loss.packets, "packet")} in the last ${Math.round(loss.seconds)} s`,
  ];
  const heading = html("div", { class: "heading" }, html("h2", {}, flow.name), quiet(facts.filter(Boolean).join(" · ")));
  const verdict = (kind, lines) => html("div", { id: "verdict", class: `notice ${kind}` }, lines.map((line) => html("p", {}, line)));
  if (!entersHere(flow)) {
    return show("flow", heading, verdict("", [`This flow enters the domain at ${flow.from}. Its tree is on that router's page.`]));
  }
  if (!loss) return show("flow", heading, verdict(lossError ? "warn" : "", [lossError ? sentence(lossError) : "Asking the routers…"]));
  const lines = loss.verdict.length > 6 ? [...loss.verdict.slice(0, 5), `${loss.verdict.length - 5} more findings are in the tree.`] : loss.verdict;
  const keys = { router: "router", bfer: "BFER", missed: "missed packets", lossy: "loses packets", tunnel: "tunnel", indirect: "not counted on the way" };
  show("flow", heading,
    verdict(!loss.ok ? "bad" : loss.packets ? "good" : "", lines),
    html("div", { class: "canvas" }, drawTree(loss, unfolded, document.getElementById("flow").clientWidth - 40)),
    html("ul", { class: "legend" }, Object.entries(keys).map(([kind, text]) => html("li", { class: kind }, text))));
}

function ports(status) {
  return card("ports", "Ports", table(["Port", "Role", "State", "MTU", "Copies by"], status.ports.map((port) => [
    code(port.name), port.role, pill(port.state === "up" ? "good" : "bad", port.state), port.mtu,
    html("span", { title: port.copies_reason ?? undefined }, port.copies),
  ])));
}

function monitors({ rows }) {
  const kinds = { up: "good", down: "bad" };
  const entry = ({ name, interval_ms, states, troubled }) => html("div", { class: "monitor" },
    html("p", {}, html("b", {}, name), Object.entries(states).map(([word, n]) => pill(kinds[word] ?? "warn", `${number(n)} ${word}`)),
      html("small", {}, `every ${interval_ms} ms`)),
    troubled.total > 0 && html("p", {}, "Not up: ", named({ ...troubled, rows: troubled.rows.map((bfer) => bfer.name) })),
    [...new Set(troubled.rows.map((bfer) => bfer.diagnosis?.message))].filter(Boolean).map((text) => quiet(text)));
  return card("monitors", "Monitors", rows.length ? html("div", { class: "rows" }, rows.map(entry)) : quiet("No monitor runs here."));
}

function listeners({ here, elsewhere }) {
  const sources = ({ mode, sources }) => (mode === "include" ? named(sources) : sources.total ? `all but ${named(sources)}` : "any");
  return card("listeners", "Who listens",
    here.total > 0 && table(["Port", "Group", "Sources", "By"], here.rows.map((each) => [code(each.port), code(each.group), sources(each), each.version])),
    rest(here),
    elsewhere.total > 0 && table(["Flow", "BFERs"], elsewhere.rows.map((each) => [code(each.name), named(each.bfers)])),
    rest(elsewhere),
    !here.total && !elsewhere.total && quiet(search.value ? "No group matches." : "Nobody has joined a group."));
}

function fold(event) {
  const node = event.target.closest("[aria-expanded]");
  if (!node || (event.key && !["Enter", " "].includes(event.key))) return;
  event.preventDefault();
  unfolded.set(node.dataset.router, node.getAttribute("aria-expanded") !== "true");
  showFlow();
}

addEventListener("click", fold);
addEventListener("keydown", fold);
addEventListener("hashchange", choose);
search.addEventListener("input", refreshState);
document.addEventListener("visibilitychange", refreshState);
