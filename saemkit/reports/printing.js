// Turns a report's live page into a still one, for pandoc and for printing.

const all = (selector, root = document) => [...root.querySelectorAll(selector)]
const PAGE = {width: 820, height: 1080}  // What a figure or a table may fill, in CSS pixels.
const WORD = {width: 6.5, height: 8.3}  // The same, in inches.

function isDrawn() {
  const documents = window.Bokeh?.documents ?? []
  return documents.length >= all("[data-root-id]").length && documents.every(x => x.is_idle)
}

// A PNG in base 64 of a Bokeh figure, which is far quicker than a screenshot. Null for any other.
function exported(drawing) {
  const view = window.Bokeh?.index.roots.find(x => drawing.contains(x.el))
  if (!view) return null
  const {canvas, ctx} = view.export("png", true)
  Object.assign(ctx, {globalCompositeOperation: "destination-over", fillStyle: "white"})
  ctx.fillRect(0, 0, canvas.width, canvas.height)  // Readers draw a line at a transparent edge.
  return canvas.toDataURL().split(",")[1]
}

async function usePicture([drawing, src]) {
  const {width, height} = (drawing.querySelector("[data-root-id] > div") ?? drawing).getBoundingClientRect()
  const image = Object.assign(new Image(), {src})
  const inches = width * Math.min(WORD.width / width, WORD.height / height, 1 / 96)
  image.setAttribute("width", `${inches.toFixed(2)}in`)
  image.style.width = `${width * Math.min(PAGE.width / width, PAGE.height / height, 1)}px`
  drawing.replaceWith(image)
  await image.decode()
}

// pandoc reads attributes and tags, but no style sheet.
function forWord() {
  for (const cell of all("main :is(th, td)"))
    cell.setAttribute("align", getComputedStyle(cell).textAlign == "right" ? "right" : "left")
  document.body.classList.add("as-word")
  for (const table of all("main table")) {  // Word would give every column the same width.
    const rows = [...table.rows].map(row => [...row.cells])
    const cells = rows.reduce((a, b) => b.length > a.length ? b : a)
    const whole = Math.max(table.offsetWidth, PAGE.width), group = document.createElement("colgroup")
    group.innerHTML = cells.map(x => `<col width="${Math.ceil(100 * x.offsetWidth / whole)}%">`).join("")
    table.caption.after(group)
  }
  const copy = document.querySelector("main").cloneNode(true)
  for (const group of all("main colgroup")) group.remove()
  document.body.classList.remove("as-word")
  // On a line of its own, Word would centre it.
  for (const line of all(".equation math", copy)) line.setAttribute("display", "inline")
  const wrap = (node, tag) => {
    const inner = document.createElement(tag)
    inner.append(...node.childNodes)
    node.append(inner)
  }
  for (const node of all("style", copy)) node.remove()
  for (const node of all("thead th, .warning, .caution", copy)) wrap(node, "strong")
  for (const node of all("li", copy)) wrap(node, "p")  // Or it would get the small type of tables.
  for (const node of all("pre:not(:has(code))", copy)) wrap(node, "code")
  for (const node of all("th.section", copy)) wrap(node, "em")
  for (const node of all("tbody th", copy)) {
    const cell = document.createElement("td")
    for (const {name, value} of node.attributes) cell.setAttribute(name, value)
    cell.append(...node.childNodes)
    node.replaceWith(cell)
  }
  return copy.innerHTML
}

function forPrint() {
  const contents = Object.assign(document.createElement("div"), {className: "contents"})
  contents.innerHTML = "<p><b>Contents</b></p>"
  for (const heading of all("main :is(h2, h3)")) {
    const link = Object.assign(document.createElement("a"), {href: `#${heading.id}`})
    link.className = heading.localName
    link.innerHTML = `<span>${heading.innerHTML}</span><span>0</span>`
    contents.append(link)
  }
  document.querySelector("main h2")?.before(contents)
  document.querySelector("main").style.width = `${PAGE.width}px`
  for (const node of all('main :is(table, pre, math[display="block"])'))
    node.style.zoom = Math.min(PAGE.width / Math.max(node.scrollWidth, 1), 1)
}

function numberContents(pages) {
  for (const link of all(".contents a")) link.lastChild.textContent = pages[link.hash.slice(1)]
}
