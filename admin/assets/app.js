// The pages work without this script. It adds live updates, local times, the "/"
// key for the search, and signing in from a link.
"use strict";

const localTime = new Intl.DateTimeFormat(undefined, {dateStyle: "medium", timeStyle: "medium"});

function localize(root) {
  for (const time of root.querySelectorAll("time")) {
    const date = new Date(time.dateTime);
    if (Number.isNaN(date.getTime())) continue;
    if (time.hasAttribute("data-local")) time.textContent = localTime.format(date);
    else time.title = `${localTime.format(date)} (${time.title})`;
  }
}

// tidyAddress drops what should not be in a bookmark: a token, and a form's notice.
function tidyAddress() {
  const address = new URL(location.href);
  const token = new URLSearchParams(address.hash.slice(1)).get("token");
  if (token !== null) address.hash = "";
  // Rewriting the query as text would mangle bytes that are not UTF-8.
  address.search = address.search.slice(1).split("&").filter(p => !p.startsWith("done=")).join("&");
  if (address.href !== location.href) history.replaceState(null, "", address);
  const form = document.getElementById("sign-in");
  if (token && form) {
    form.elements.token.value = token;
    form.submit();
  }
}

const keyOf = node => node.nodeName + (node instanceof Element ? `#${node.getAttribute("id")}#${node.getAttribute("data-key")}` : "");

// morph makes a node like a fresh one in place, which keeps focus, scrolling and
// typed text. A keyed node is only ever matched with its own successor, so what was
// typed for one run cannot end up in the form of another.
function morph(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (!(node instanceof Element)) {
    node.nodeValue = fresh.nodeValue;
    return;
  }
  for (const {name} of [...node.attributes]) {
    if (name !== "open" && !fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const {name, value} of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  const spare = Map.groupBy(node.childNodes, keyOf);
  const children = [...fresh.childNodes].map(child => {
    const old = spare.get(keyOf(child))?.shift();
    if (old) morph(old, child);
    return old ?? child;
  });
  for (const rest of spare.values()) rest.forEach(child => child.remove());
  const focused = document.activeElement;
  let place = node.firstChild;
  for (const child of children) {
    if (child === place) place = place.nextSibling;
    else node.insertBefore(child, place);
  }
  if (document.activeElement !== focused) focused?.focus({preventScroll: true});
}

// occupied reports that a change would move something under the reader's hands.
function occupied() {
  return document.hidden || !getSelection().isCollapsed ||
    document.querySelector("[popover]:popover-open, #content select:focus, #content form[method=post] button:hover") !== null;
}

function goLive() {
  const button = document.getElementById("live");
  if (!button || !document.body.dataset.live) return;
  let paused = false;
  const show = state => {
    button.textContent = state;
    button.dataset.state = state;
  };
  button.hidden = false;
  show("Live");
  button.addEventListener("click", () => {
    paused = !paused;
    show(paused ? "Paused" : "Live");
  });

  async function update() {
    const response = await fetch(location.href, {signal: AbortSignal.timeout(30_000)});
    if (!response.ok) return {401: "Signed out", 404: "Gone"}[response.status] ?? "Offline";
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (paused || occupied()) return "Held";
    localize(fresh);
    for (const id of ["sections", "content"]) morph(document.getElementById(id), fresh.getElementById(id));
    document.title = fresh.title;
    document.body.dataset.live = fresh.body.dataset.live ?? 60;
    return "Live";
  }

  async function tick() {
    const began = performance.now();
    if (!paused) {
      const state = occupied() ? "Held" : await update().catch(() => "Offline");
      if (!paused) show(state);
    }
    // A slow server is asked less often.
    setTimeout(tick, Math.min(60_000, Math.max(1000 * document.body.dataset.live, 5 * (performance.now() - began))));
  }
  setTimeout(tick, 1000 * document.body.dataset.live);
}

document.addEventListener("keydown", event => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && !event.ctrlKey && !event.metaKey && !event.target.matches("input, textarea, select")) {
    event.preventDefault();
    search.focus();
    search.select();
  }
});
addEventListener("hashchange", tidyAddress);

tidyAddress();
localize(document);
goLive();
