// Fills an element with the session's keyboard: rows of keys, with spaces between them.
function showKeys(container, rows = []) {
  if (container.dataset.rows === JSON.stringify(rows)) return;
  container.dataset.rows = JSON.stringify(rows);
  container.replaceChildren();
  for (const row of rows.filter((each) => each.trim())) {
    const line = container.appendChild(document.createElement("div"));
    for (const key of row.trim().split(/\s+/)) {
      const button = line.appendChild(document.createElement("button"));
      button.textContent = key.replace(/^<(\w+)>$/, "$1");
      button.dataset.bciKey = key;
    }
  }
}
