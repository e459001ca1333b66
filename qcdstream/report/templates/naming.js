// The names typed anywhere on the page, on top of those that were known, and the file that `known` takes.
const naming = document.getElementById("naming");
const names = new Map(JSON.parse(naming.dataset.known));
const fields = [...document.querySelectorAll("input[data-series]")];
const idOf = (field) => JSON.parse(field.dataset.series);

function showNames() {
  const kinds = [...new Set(names.values())].sort();
  naming.querySelector("output").textContent = `${names.size} named, of ${kinds.length} kind${kinds.length === 1 ? "" : "s"}.`;
  naming.querySelector("#save").disabled = !names.size;
  return kinds;
}

function suggestNames() {
  naming.querySelector("datalist").replaceChildren(...showNames().map((kind) => new Option(kind, kind)));
}

function rename(field) {
  const name = field.value.trim();
  name ? names.set(idOf(field), name) : names.delete(idOf(field));
  // A series may be shown twice.
  fields.filter((other) => other !== field && idOf(other) === idOf(field)).forEach((other) => (other.value = name));
  showNames();
}

// A leading apostrophe stops a spreadsheet from running a cell. `known` takes it off again.
const csvCell = (text) => `"${text.replace(/^(?=\s*[=+\-@'])/, "'").replaceAll('"', '""')}"`;

function save() {
  const lines = ["series,name", ...[...names].map((pair) => pair.map(csvCell).join(","))];
  // The byte order mark tells Excel that the file is UTF-8.
  const url = URL.createObjectURL(new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href: url, download: "names.csv" }).click();
}

for (const field of fields) {
  field.value = names.get(idOf(field)) ?? "";
  field.addEventListener("input", () => rename(field));
  field.addEventListener("change", suggestNames);
}
naming.querySelector("#save").addEventListener("click", save);
suggestNames();
