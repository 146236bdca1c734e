// Fills an element with the keyboard's present page. Each key is what it sends, and its name.
function showKeys(container, { keys = [], capital = true }) {
  const drawn = JSON.stringify([keys, capital]);
  if (container.drawn === drawn) return;
  container.drawn = drawn;
  container.replaceChildren();
  for (const row of keys) {
    const line = container.appendChild(document.createElement("div"));
    for (const [key, name] of row) {
      const button = line.appendChild(document.createElement("button"));
      // A letter stands as it would be written.
      button.textContent = capital || [...key].length > 1 ? name : name.toLocaleLowerCase();
      button.className = key.startsWith("word ") ? "word" : key === "<help>" ? "help" : "";
      button.classList.toggle("long", name.length > 7);
      // A place without a word is nothing to choose.
      if (name) Object.assign(button.dataset, { bci: name, bciKey: key });
      else button.style.visibility = "hidden";
    }
  }
}

// The end of a text, with its cursor.
function showText(element, text = "") {
  if (element.textContent === `${text}_`) return;
  element.textContent = `${text}_`;
  element.scrollTop = element.scrollHeight;
}
