// A row for each file, with links to it.

function link(text, name, href, more) {
  return Object.assign(document.createElement("a"), {text, href, ariaLabel: `${text} ${name}`}, more)
}

function inLab(parts) {
  const {baseUrl} = JSON.parse(document.getElementById("jupyter-config-data").textContent)
  return `${baseUrl}lab/tree/${parts.map(encodeURIComponent).join("/")}`
}

function render({model, el}) {
  let addresses = []

  function row({name, path, size, content, in_lab}) {
    const line = document.createElement("tr"), isPage = name.endsWith(".html")
    Object.assign(line.insertCell(), {textContent: name, title: path})
    line.insertCell().textContent = size < 1e6 ? `${Math.ceil(size / 1e3)} kB` : `${(size / 1e6).toFixed(1)} MB`
    const links = line.insertCell()
    if (name.endsWith(".ipynb") && in_lab.length) {
      links.append(link("Open", name, inLab(in_lab), {target: "_blank"}))
    }
    if (!content) return links.append(path), line
    addresses.push(URL.createObjectURL(new Blob([content], {type: isPage ? "text/html" : ""})))
    if (isPage) links.append(link("Open", name, addresses.at(-1), {target: "_blank"}))
    links.append(link("Download", name, addresses.at(-1), {download: name}))
    return line
  }

  function draw() {
    addresses.splice(0).forEach(URL.revokeObjectURL)
    const table = Object.assign(document.createElement("table"), {className: "sk-table sk-links"})
    table.append(...model.get("files").map(row))
    el.replaceChildren(table)
  }

  model.on("change:files", draw)
  draw()
}

export default {render}
