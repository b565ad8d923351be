// Shows HTML from the kernel, and reports what is done to its controls by their labels.

const labelOf = control => control?.getAttribute("aria-label")

function render({model, el}) {
  let isDrawing = false

  // The control in use keeps the focus, and any text that has not been entered yet.
  function draw() {
    const before = el.contains(document.activeElement) ? document.activeElement : null
    isDrawing = true
    el.innerHTML = model.get("value")
    isDrawing = false
    const after = before && [...el.querySelectorAll("[aria-label]")].find(
      x => labelOf(x) === labelOf(before))
    after?.focus({preventScroll: true})
    if (after?.type !== "text") return
    if (before.value !== before.defaultValue) after.value = before.value
    after.setSelectionRange(before.selectionStart, before.selectionEnd)
  }

  function enter({target}) {
    if (isDrawing || target.type !== "text" || target.value === target.defaultValue) return
    target.defaultValue = target.value
    model.send({label: labelOf(target), value: target.value})
  }

  el.addEventListener("click", ({target}) => {
    if (target.matches("button")) model.send({label: labelOf(target)})
  })
  el.addEventListener("change", ({target}) => {
    if (target.type === "text") return
    const value = target.type === "checkbox" ? target.checked : target.value
    model.send({label: labelOf(target), value})
  })
  el.addEventListener("focusout", enter)
  el.addEventListener("keydown", event => {
    event.stopPropagation()  // JupyterLab would take the key for a shortcut.
    if (event.key === "Enter") enter(event)
  })
  el.dataset.lmSuppressShortcuts = "true"
  model.on("change:value", draw)
  draw()
}

export default {render}
