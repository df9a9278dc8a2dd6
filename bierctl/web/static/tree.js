// Draws a loss report as a tree that grows to the right.
//
// Two things keep a large tree readable. Many leaves of one router share a panel, and once the tree is taller than
// a screen, branches without a fault are folded. The way to a fault is always open, unless the reader folds it.

import { counted, number, percent, svg } from "./dom.js";

const ROW = 44, NODE = 26, CHIP_ROW = 23, PAD = 8, GAP = 60, CHAR = 7.3, LONGEST_NAME = 24;
const MOST_LEAVES = 5, MOST_SINGLED_OUT = 8, TALLEST = 720;
const UNCOUNTED = {
  "no-route": "no route",
  "no-oam": "oam = false",
  "no-count": "gives no count",
  refused: "out of leases",
  silent: "no reply",
};

// `unfolded` says, by router, what the reader has chosen.
export function drawTree(report, unfolded, width) {
  const root = grow(report);
  const columns = [];
  const roomAfter = (level) => width - columns.slice(0, level + 1).reduce((sum, each) => sum + each.node + each.label + GAP, 0);
  for (let depth = root.height; depth > 0; depth -= 1) {
    columns.length = 0;
    choose(root, 0, depth, unfolded, columns);
    if (stack(root, 0, roomAfter) <= TALLEST) break;
  }
  const edges = [], nodes = [];
  const right = place(root, 0, 2, 0, columns, edges, nodes);
  const size = { width: Math.ceil(right) + 2, height: root.span };
  return svg("svg", { class: "tree", ...size, "aria-label": "The replication tree" }, svg("g", {}, edges), svg("g", {}, nodes));
}

// A router that the flow reaches by two links appears under both, and has its branches under the first.
function grow(report) {
  const below = new Map();
  const hang = (parent, link) => below.get(parent)?.push(link) ?? below.set(parent, [link]);
  const byName = (a, b) => a.to.localeCompare(b.to, "en", { numeric: true });
  for (const link of report.links.toSorted((a, b) => b.current - a.current || byName(a, b))) hang(link.from, link);
  for (const bfer of report.bfers) {
    if (bfer.state in UNCOUNTED) hang(bfer.behind, { ...bfer, from: bfer.behind, to: bfer.name, lost: 0, current: true });
  }
  const bfers = new Map(report.bfers.map((bfer) => [bfer.name, bfer]));
  const routers = new Map(report.routers.map((router) => [router.router, router]));

  function branch(name, link) {
    const links = link?.state ? [] : (below.get(name) ?? []);
    if (links.length) below.delete(name);
    const node = { name, link, bfer: bfers.get(name), drops: routers.get(name), packets: report.packets };
    node.children = links.map((each) => branch(each.to, each));
    node.atFault = link?.lost > 0 || node.drops?.lost > 0 || ["silent", "no-route"].includes(link?.state);
    node.faultBelow = node.children.some((child) => child.atFault || child.faultBelow);
    node.bfersBelow = node.children.reduce((sum, child) => sum + child.bfersBelow + Boolean(child.bfer), 0);
    node.missedBelow = node.children.some((child) => child.bfer?.lost > 0 || child.missedBelow);
    node.uncountedBelow = node.children.some((child) => child.link.state || child.uncountedBelow);
    node.height = 1 + Math.max(0, ...node.children.map((child) => child.height));
    return node;
  }
  return branch(report.router, null);
}

// Decides what is shown of a branch, and widens the columns for it.
function choose(node, level, depth, unfolded, columns) {
  const column = (columns[level] ??= { node: 0, label: 0 });
  node.open = node.children.length > 0 && (unfolded.get(node.name) ?? (level < depth || node.faultBelow));
  [node.shown, node.panel] = [[], null];
  if (!node.open) return;

  let leaves = node.children.filter((child) => !child.children.length);
  if (leaves.filter((leaf) => leaf.atFault).length <= MOST_SINGLED_OUT) leaves = leaves.filter((leaf) => !leaf.atFault);
  if (leaves.length > MOST_LEAVES) node.panel = { leaves };
  const packed = new Set(node.panel?.leaves);
  node.shown = node.children.filter((child) => !packed.has(child));

  const labels = [...node.shown.map((child) => [child]), ...(node.panel ? [leaves] : [])].map(labelOf);
  column.node = Math.max(column.node, widthOf(node));
  column.label = Math.max(column.label, ...labels.map((label) => label.length * 6.4));
  for (const child of node.shown) choose(child, level + 1, depth, unfolded, columns);
}

// Returns the height of a branch.
function stack(node, level, roomAfter) {
  if (node.panel) node.panel = panelOf(node.panel.leaves, roomAfter(level));
  const below = node.shown.reduce((sum, child) => sum + stack(child, level + 1, roomAfter), node.panel?.span ?? 0);
  return (node.span = Math.max(ROW, below));
}

function panelOf(leaves, room) {
  const chip = Math.max(...leaves.map((leaf) => chipText(leaf).length)) * (CHAR - 0.6) + 16;
  const across = Math.min(leaves.length, Math.max(3, Math.floor((room - 2 * PAD) / (chip + 4))));
  const height = Math.ceil(leaves.length / across) * CHIP_ROW + 2 * PAD - 4;
  return { leaves, chip, across, height, width: across * (chip + 4) + 2 * PAD - 4, span: height + 10 };
}

// Returns how far to the right the branch reaches.
function place(node, level, x, top, columns, edges, nodes) {
  const y = top + node.span / 2, from = x + widthOf(node), { node: widest, label } = columns[level];
  const bend = x + widest + 6, next = x + widest + label + GAP;
  const note = noteOf(node);
  nodes.push(drawNode(node, x, y, note));
  let right = from + (node.open ? 0 : note.length * 6.4 + 10);
  for (const child of node.shown) {
    edges.push(drawEdge([child], from, y, bend, next, top + child.span / 2));
    right = Math.max(right, place(child, level + 1, next, top, columns, edges, nodes));
    top += child.span;
  }
  if (node.panel) {
    edges.push(drawEdge(node.panel.leaves, from, y, bend, next, top + node.panel.span / 2));
    nodes.push(drawPanel(node.panel, next, top + 5));
    right = Math.max(right, next + node.panel.width);
  }
  return right;
}

const short = (name) => (name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name);
const widthOf = (node) => Math.max(46, short(node.name).length * CHAR + 22 + (node.open || !node.children.length ? 0 : 14));
const chipText = ({ name, link }) => short(name) + (link.lost > 0 ? ` ${percent(link.lost, link.sent)}` : "");
const total = (nodes, key) => nodes.reduce((sum, node) => sum + (node.link[key] ?? 0), 0);

// Of the link to one router, or of those to a panel's.
function labelOf(nodes) {
  const { link } = nodes[0], sent = total(nodes, "sent"), lost = total(nodes, "lost"), alone = nodes.length === 1;
  const tunnels = nodes.filter((node) => node.link.tunnel).length;
  return [
    alone ? tunnels && "tunnel" : counted(nodes.length, tunnels === nodes.length ? "tunnel" : "link"),
    alone && link.via && link.via !== link.to && `across ${short(link.via)}`,
    alone && !link.current && "former path",
    sent && (lost ? `${percent(lost, sent)} lost` : "0%"),
  ].filter(Boolean).join(" · ");
}

function noteOf(node) {
  if (node.drops?.lost) return `dropped ${number(node.drops.lost)}`;
  if (node.children.length && !node.open) {
    const state = node.faultBelow ? "a fault" : node.missedBelow ? "loss from upstream" : "no loss";
    return `${counted(node.bfersBelow, "BFER")} beyond, ${state}${node.uncountedBelow ? ", some not counted" : ""}`;
  }
  if (node.link?.state) return UNCOUNTED[node.link.state];
  return !node.open && node.bfer?.lost ? `missed ${number(node.bfer.lost)}` : "";
}

function classOf(node) {
  const state = node.drops?.lost || ["silent", "no-route"].includes(node.link?.state) ? "bad"
    : node.link?.state || node.link?.current === false ? "uncounted"
    : node.bfer?.lost ? "missed" : "";
  return `${node.link ? "" : "bfir"} ${node.bfer ? "bfer" : ""} ${state}`;
}

function describe({ name, link, bfer, drops, packets }) {
  return svg("title", {}, [
    name + (bfer ? `, BFR-id ${bfer.bfr_id}` : ""),
    link?.state && UNCOUNTED[link.state],
    link?.sent > 0 && `from ${link.from}${link.tunnel ? " by tunnel" : ""}: ${number(link.lost)} of ${number(link.sent)} lost`,
    drops?.lost > 0 && `dropped ${number(drops.lost)}: ${Object.keys(drops.reasons).join(", ") || "no reason given"}`,
    Number.isInteger(bfer?.lost) && `missed ${number(bfer.lost)} of ${counted(packets, "packet")}`,
  ].filter(Boolean).join("\n"));
}

function drawNode(node, x, y, note) {
  const width = widthOf(node), folded = node.children.length > 0 && !node.open;
  const fold = node.children.length > 0 && node.link ? { role: "button", tabindex: 0, "aria-expanded": node.open } : {};
  const beside = node.open ? { x: x + width / 2, y: y + NODE - 4, "text-anchor": "middle" } : { x: x + width + 8, y };
  return svg("g", { class: `node ${classOf(node)}`, "data-router": node.name, ...fold },
    describe(node),
    svg("rect", { x, y: y - NODE / 2, width, height: NODE, rx: node.bfer ? NODE / 2 : 5 }),
    svg("text", { x: x + width / 2, y }, short(node.name), folded && " +"),
    note && svg("text", { class: "note", ...beside }, note));
}

function drawEdge(nodes, x, y, bend, toX, toY) {
  const links = nodes.map((node) => node.link), all = (test) => links.every(test);
  const classes = [
    "edge",
    (total(nodes, "lost") > 0 || all((link) => link.state === "silent")) && "lossy",
    all((link) => link.tunnel) && "tunnel",
    all((link) => link.state || link.via || !link.current) && "indirect",
  ];
  const d = `M${x} ${y}H${bend}C${bend + 24} ${y} ${bend + 20} ${toY} ${bend + 44} ${toY}H${toX}`;
  return svg("g", { class: classes.filter(Boolean).join(" ") },
    nodes.length === 1 && describe(nodes[0]),
    svg("path", { d }),
    svg("text", { x: toX - 8, y: toY - 10 }, labelOf(nodes)));
}

function drawPanel({ leaves, chip, across, width, height }, x, y) {
  return svg("g", { class: "panel" }, svg("rect", { x, y, width, height, rx: 8 }), leaves.map((leaf, index) => {
    const left = x + PAD + (index % across) * (chip + 4), top = y + PAD + Math.floor(index / across) * CHIP_ROW;
    const classes = `node chip ${classOf(leaf)} ${leaf.atFault ? "bad" : ""} ${leaf.link.tunnel ? "tunnel" : ""}`;
    return svg("g", { class: classes, "data-router": leaf.name },
      describe(leaf),
      svg("rect", { x: left, y: top, width: chip, height: CHIP_ROW - 4, rx: 9 }),
      svg("text", { x: left + chip / 2, y: top + (CHIP_ROW - 4) / 2 }, chipText(leaf)));
  }));
}
