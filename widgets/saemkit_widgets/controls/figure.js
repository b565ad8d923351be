// Draws a Bokeh figure. BokehJS comes from the kernel, so that no network is needed.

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

function render({model, el}) {
  let shown = null, wanted = null, isMarking = false
  const sources = () => [...shown?.doc.all_models ?? []].filter(x => x.type === "ColumnDataSource")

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

  function discard(figure) {
    if (!figure) return
    figure.views.clear()
    figure.holder.remove()
    figure.Bokeh.documents.splice(figure.Bokeh.documents.indexOf(figure.doc), 1)
  }

  // A hidden figure waits, since Bokeh would lay it out in no width.
  async function draw() {
    const item = model.get("item")
    if (item === wanted || (item && !el.offsetWidth)) return
    wanted = item
    let next = null
    if (item) {
      const Bokeh = await library(model)
      if (item !== wanted) return
      const holder = el.appendChild(document.createElement("div"))
      const views = await Bokeh.embed.embed_item(JSON.parse(item), holder)
      next = {Bokeh, holder, views, doc: views.roots[0].model.document}
      if (item !== wanted) return discard(next)
    }
    discard(shown)
    shown = next
    fill()
    mark()
    for (const source of sources().filter(x => x.data.id)) {
      source.selected.properties.indices.change.connect(() => pick(source))
    }
  }

  const observer = new ResizeObserver(draw)
  observer.observe(el)
  el.classList.add("sk-figure")
  model.on("change:item", draw)
  model.on("change:columns", fill)
  model.on("change:subject", mark)
  return () => {
    observer.disconnect()
    discard(shown)
  }
}

export default {render}
