// A transparent text area over a coloured copy of its text. Typing, selection and undo are the
// browser's own.

const TOKEN = /(#.*)|("[^"]*"|'[^']*')|((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|([\p{L}_][\p{L}\p{N}_]*)|./gu
const KEYWORDS = new Set(["if", "elif", "else", "and", "or", "not"])

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), {className, textContent: text})
}

function kindOf(match, line, names) {
  const [text, comment, quoted, number, name] = match
  if (!name) return comment ? "comment" : quoted ? "text" : number ? "number" : ""
  const next = line.slice(match.index + text.length).trimStart()[0]
  if (KEYWORDS.has(name) || next === "[" || name === "y") return "keyword"
  return next === "(" ? "function" : names.get(name) ?? ""
}

function render({model, el}) {
  const copy = element("div", "sk-lines"), area = element("textarea", "")
  const sheet = element("div", "sk-sheet")
  Object.assign(area, {spellcheck: false, ariaLabel: model.get("description"), autocapitalize: "off"})
  copy.ariaHidden = "true"
  sheet.append(copy, area)
  el.append(sheet)
  el.classList.add("sk-editor", "mathjax_ignore")
  el.dataset.lmSuppressShortcuts = "true"

  function colour() {
    const fault = model.get("fault"), names = new Map(Object.entries(model.get("kinds")))
    for (const [, state] of area.value.matchAll(/ddt\[\s*([\p{L}\p{N}_]+)/gu)) names.set(state, "state")
    copy.replaceChildren(...area.value.split("\n").map((line, k) => {
      const row = element("div", k + 1 === fault.line ? "sk-wrong" : "")
      for (const match of line.matchAll(TOKEN)) {
        const isWrong = match[0] === fault.name
        row.append(element("span", isWrong ? "sk-slip" : `sk-${kindOf(match, line, names)}`, match[0]))
        if (isWrong) row.classList.add("sk-doubtful")
      }
      return row
    }))
    area.ariaInvalid = String(Boolean(fault.line || fault.name))
    area.title = fault.line || fault.name ? fault.text : ""
  }

  function take() {
    if (area.value !== model.get("value")) area.value = model.get("value")
    colour()
  }

  area.addEventListener("input", () => {
    model.set("value", area.value)
    model.save_changes()
  })
  area.addEventListener("keydown", event => {
    event.stopPropagation()  // JupyterLab would take the key for a shortcut.
    if (event.key !== "Enter" || event.isComposing) return
    const line = area.value.slice(0, area.selectionStart).split("\n").at(-1)
    const indent = line.match(/^ */)[0] + (line.trimEnd().endsWith(":") ? "    " : "")
    // Unlike setting the value, this can be undone.
    if (document.execCommand("insertText", false, `\n${indent}`)) event.preventDefault()
  })
  model.on("change:value", take)
  model.on("change:kinds change:fault", colour)
  take()
}

export default {render}
