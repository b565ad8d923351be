// Draws a Bokeh figure to fit its place. BokehJS comes from the kernel, so no network is needed.

const NARROWEST = 145, LOWEST = 148  // Of a panel, in pixels. Below that the figure scrolls.
const SHAPE = 1.35  // The width over the height that a panel tends to.
const PAPER = {width: 920, scale: 3}  // As sk.plots.save: about 400 dpi across a page.

function library(model) {
  const version = model.get("version")
  const loaded = () => window.Bokeh?.version === version ? window.Bokeh : window.Bokeh?.[version]
  return loaded() ?? new Promise(resolve => {
    model.on("msg:custom", ({source}) => {
      if (!loaded()) {
        document.head.append(Object.assign(document.createElement("script"), {text: source}))
      }
      resolve(loaded())
    })
    model.send("library")
  })
}

function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties)
}

const ofType = (doc, type) => [...doc.all_models].filter(x => x.type === type)

const RULER = element("canvas").getContext("2d")
const textWidth = (text, font) => Object.assign(RULER, {font}).measureText(text).width

// `prepare` may change the models before they are first drawn.
async function embed(Bokeh, item, holder, prepare) {
  const doc = Bokeh.require("document").Document.from_json(JSON.parse(item).doc)
  const prepared = prepare(doc)
  const views = await Bokeh.embed.add_document_standalone(doc, holder)
  function discard() {
    views.clear()
    holder.remove()
    Bokeh.documents.splice(Bokeh.documents.indexOf(doc), 1)
  }
  return {doc, views, prepared, discard}
}

// A legend has a strip of its own above the panels. It gets as many columns as fit.
function fitLegend(strip, width) {
  const legend = strip.center.find(x => x.type === "Legend")
  if (!legend?.visible) return
  const count = legend.items.length
  const widths = legend.items.map(x => textWidth(x.label.value, `12px ${legend.label_text_font}`) + 32)
  const needs = columns => Array.from({length: columns}, (_, column) => Math.max(
    ...widths.filter((_, k) => k % columns === column))).reduce((a, b) => a + b)
  let columns = count
  while (columns > 1 && needs(columns) > width - 16) columns -= 1
  strip.height += 24 * (Math.ceil(count / columns) - Math.ceil(count / legend.ncols))
  legend.ncols = columns
}

const titleWidth = (plot, size) => textWidth(plot.title.text.text, `bold ${size}px ${plot.title.text_font}`) + 50

// The panels' shape decides. The figure's own rows may stand for something, so they have a head start.
function columnsFor(plots, own, width, height) {
  const count = plots.length, narrowest = Math.max(NARROWEST, ...plots.map(x => titleWidth(x, 11)))
  const most = Math.max(1, Math.min(count, Math.floor((width - 30) / narrowest)))
  if (!height) return Math.min(own, most)
  const cost = columns => {
    const rows = Math.ceil(count / columns), each = Math.max(height / rows, LOWEST)
    const waste = 1 - count / (rows * columns), overflow = each * rows / height - 1
    const shape = Math.abs(Math.log(width / columns / each / SHAPE))
    return shape + 1.5 * waste + 2 * overflow - 0.4 * (columns === own && own < count)
  }
  return Array.from({length: most}, (_, k) => k + 1).reduce((a, b) => cost(b) < cost(a) ? b : a)
}

// A label that the panels share stands at the grid's edge, wherever that now is.
function moveSharedLabel(plots, side, isAtEdge) {
  const axes = plots.map(x => x[side][0]), labels = axes.map(x => x?.axis_label || null)
  const texts = new Set(labels.map(x => x?.text ?? x)), shared = labels.find(Boolean)
  if (texts.size !== 2 || !texts.has(null) || axes.includes(undefined)) return
  axes.forEach((axis, k) => axis.axis_label = isAtEdge(k) ? shared : null)
}

// Gives a function that lays the figure out in a width, and in a height if there is one.
function fitter(doc) {
  const [root] = doc.roots(), grids = ofType(doc, "GridPlot")
  const panels = new Map(grids.map(grid => [grid, grid.children.map(([plot]) => plot)]))
  const columns = new Map(grids.map(grid => [grid, grid.cols.length]))
  const heights = new Map(grids.map(grid => [grid, panels.get(grid)[0].height]))
  const strips = ofType(doc, "Figure").filter(x => ![...panels.values()].flat().includes(x))
  // Bokeh's own button would save the panels without their legend.
  for (const {toolbar} of grids) toolbar.tools = toolbar.tools.filter(x => x.type !== "SaveTool")
  return (width, height) => {
    if (!grids.length) return height && (root.height = Math.max(height, LOWEST))
    if (height) root.max_width = null
    for (const strip of strips) fitLegend(strip, Math.min(width, root.max_width ?? width))
    const room = height && Math.max(height - strips.reduce((sum, x) => sum + x.height, 0), LOWEST)
    const rowsOf = grid => Math.ceil(panels.get(grid).length / grid.cols.length)
    for (const grid of grids) {
      const plots = panels.get(grid)
      const count = columnsFor(plots, columns.get(grid), width, room / grids.length)
      const isTight = plots.some(x => titleWidth(x, 13) > (width - 30) / count)
      for (const {title} of plots) title.text_font_size = isTight ? "11px" : "13px"
      if (count === grid.cols.length) continue
      moveSharedLabel(plots, "left", k => k % count === 0)
      moveSharedLabel(plots, "below", k => k + count >= plots.length)
      grid.setv({
        cols: Array(count).fill("minmax(0, 1fr)"),
        children: plots.map((plot, k) => [plot, Math.floor(k / count), k % count]),
      })
    }
    if (!room) return
    const natural = grids.reduce((sum, grid) => sum + rowsOf(grid) * heights.get(grid), 0)
    const gaps = 10 * grids.reduce((sum, grid) => sum + rowsOf(grid) - 1, 0)
    for (const grid of grids) for (const plot of panels.get(grid)) {
      plot.height = Math.max(LOWEST, Math.floor(heights.get(grid) * (room - gaps) / natural))
    }
  }
}

// It is drawn afresh at a page's width, so the file depends on neither the window nor the theme.
async function download(Bokeh, item, name, ending) {
  const holder = document.body.appendChild(element("div"))
  holder.style.cssText = `position: fixed; top: 0; left: -9999px; width: ${PAPER.width}px`
  const {doc, views, discard} = await embed(Bokeh, item, holder, doc => {
    for (const plot of ofType(doc, "Figure")) plot.output_backend = "svg"
    for (const grid of ofType(doc, "GridPlot")) grid.toolbar_location = null
  })
  while (!doc.is_idle) await new Promise(requestAnimationFrame)
  const svg = views.roots[0].export("svg").ctx.get_serialized_svg(true)
  discard()
  let href = URL.createObjectURL(new Blob([svg], {type: "image/svg+xml"}))
  if (ending === "png") {
    const image = element("img", {src: href})
    await image.decode()
    const size = {width: image.width * PAPER.scale, height: image.height * PAPER.scale}
    const canvas = element("canvas", size), pen = canvas.getContext("2d")
    pen.fillStyle = "white"
    pen.fillRect(0, 0, size.width, size.height)
    pen.drawImage(image, 0, 0, size.width, size.height)
    href = URL.createObjectURL(await new Promise(resolve => canvas.toBlob(resolve)))
  }
  element("a", {href, download: `${name}.${ending}`}).click()
}

function render({model, el}) {
  let shown = null, wanted = null, isMarking = false
  const sources = () => shown ? ofType(shown.doc, "ColumnDataSource") : []
  const place = element("div", {className: "sk-place"}), note = element("p", {className: "sk-empty"})
  const footer = element("div", {className: "sk-downloads", textContent: "Download"})
  const size = () => [place.clientWidth, model.get("fills") ? place.offsetHeight - 1 : 0]
  for (const ending of ["svg", "png"]) footer.append(element("button", {
    textContent: ending.toUpperCase(),
    ariaLabel: `Download as ${ending.toUpperCase()}`,
    className: "sk-link",
    onclick: async () => download(await library(model), wanted, model.get("file_name"), ending),
  }))

  function fill() {
    for (const source of sources()) {
      const columns = model.get("columns")[source.name]
      if (!columns) continue
      const entries = Object.entries(columns)
      source.data = Object.fromEntries(entries.map(([k, x]) => [k, x.map(v => v ?? NaN)]))
    }
  }

  function mark() {
    const subject = model.get("subject")
    isMarking = true
    for (const source of sources().filter(x => x.data.id)) {
      source.selected.indices = [...source.data.id].flatMap((id, k) => id === subject ? [k] : [])
    }
    isMarking = false
  }

  // One tap changes several sources, and only its last effect counts.
  let picked = null
  function pick(source) {
    if (isMarking) return
    if (picked === null) setTimeout(() => {
      model.set("subject", picked)
      model.save_changes()
      picked = null
      mark()
    })
    picked = source.data.id[source.selected.indices[0]] ?? picked ?? ""
  }

  function label() {
    note.textContent = model.get("item") ? "" : model.get("placeholder")
    footer.hidden = !(model.get("item") && model.get("file_name"))
  }

  // A hidden figure waits, since Bokeh would lay it out in no width.
  async function draw() {
    const item = model.get("item")
    label()
    if (item === wanted || (item && !el.offsetWidth)) return
    wanted = item
    let next = null
    if (item) {
      const Bokeh = await library(model)
      if (item !== wanted) return
      next = await embed(Bokeh, item, place.appendChild(element("div")), doc => {
        const fit = fitter(doc)
        fit(...size())
        return fit
      })
      if (item !== wanted) return next.discard()
    }
    shown?.discard()
    shown = next
    resize()
    fill()
    mark()
    for (const source of sources().filter(x => x.data.id)) {
      source.selected.properties.indices.change.connect(() => pick(source))
    }
  }

  function resize() {
    if (el.offsetWidth) shown?.prepared(...size())
  }

  const observer = new ResizeObserver(() => requestAnimationFrame(() => (resize(), draw())))
  el.append(place, note, footer)
  el.classList.add("sk-figure", model.get("fills") ? "sk-fills" : "sk-flows")
  observer.observe(place)
  model.on("change:item", draw)
  model.on("change:placeholder change:file_name", label)
  model.on("change:columns", fill)
  model.on("change:subject", mark)
  label()
  return () => {
    observer.disconnect()
    shown?.discard()
  }
}

export default {render}
